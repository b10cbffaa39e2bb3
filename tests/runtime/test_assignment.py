import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from bbtrain.runtime.tracking.assignment import assign


@given(st.integers(0, 7), st.integers(0, 7), st.sampled_from([0, 0.3, 0.8]), st.integers(0, 10**6))
def test_pairs_are_as_many_and_as_cheap_as_scipy_finds(rows, columns, forbidden, seed):
    rng = np.random.default_rng(seed)
    cost = np.where(
        rng.random((rows, columns)) < forbidden, np.inf, rng.normal(0, 5, (rows, columns)).round()
    )
    best = cost[linear_sum_assignment(np.where(np.isfinite(cost), cost, 1e6))]
    best = best[np.isfinite(best)]

    pairs = assign(cost)

    assert len(set(pairs.values())) == len(pairs) == len(best)
    assert sum(cost[pair] for pair in pairs.items()) == pytest.approx(best.sum())
