"""Running an estimator over whole clips."""

from collections.abc import Iterator

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.interface import Estimate, Estimator, Measurement, State

READ_AT_ONCE = (
    512  # States. One large read is far quicker than many small ones, but holds them all in memory.
)


def run_filter(
    estimator: Estimator,
    measurements: Measurement,
    size: Float[Tensor, " batch"],
    size_spread: Float[Tensor, " batch"],
    truncate: int | None = None,
) -> Estimate:
    """Filter measurements of shape [time, batch, ...], whose first row is seen, into estimates of that shape.

    With `truncate`, gradients stop at every so many steps.
    """
    with torch.autocast(size.device.type, enabled=False):
        estimates = list(
            _read_in_chunks(estimator, run_states(estimator, measurements, size, size_spread, truncate))
        )
    return Estimate(
        *(torch.cat(parts).unflatten(0, (-1, len(size))) for parts in zip(*estimates, strict=True))
    )


def run_states(
    estimator: Estimator,
    measurements: Measurement,
    size: Tensor,
    size_spread: Tensor,
    truncate: int | None = None,
) -> Iterator[State]:
    """The state after each row of `run_filter`'s measurements."""
    rows = map(Measurement._make, zip(*(field.unbind() for field in measurements), strict=True))
    state = estimator.start(next(rows), size.double(), size_spread.double())
    yield state
    for index, measurement in enumerate(rows, start=1):
        if truncate and index % truncate == 0:
            state = tuple(part.detach() for part in state)
        state = estimator.step(state, measurement)
        yield state


def run_ragged(
    estimator: Estimator,
    measurements: Measurement,
    starts: np.ndarray,
    lengths: np.ndarray,
    size: Float[Tensor, " tracks"],
    size_spread: Float[Tensor, " tracks"],
) -> Iterator[tuple[np.ndarray, Estimate]]:
    """Filter tracks that lie end to end in one list of rows, and yield rows with their estimates.

    The longest track comes first, so that those which end simply drop off the batch.
    """
    alive = np.searchsorted(-lengths, -np.arange(lengths[0]))
    unread: list[np.ndarray] = []

    def states() -> Iterator[State]:
        state: State = ()
        for age, count in enumerate(alive):
            unread.append(starts[:count] + age)
            rows = torch.from_numpy(unread[-1])
            measurement = Measurement(*(field[rows] for field in measurements))
            if age == 0:
                state = estimator.start(measurement, size, size_spread)
            else:
                state = estimator.step(tuple(part[:count] for part in state), measurement)
            yield state

    for estimate in _read_in_chunks(estimator, states()):
        yield np.concatenate(unread), estimate
        unread.clear()


def _read_in_chunks(estimator: Estimator, states: Iterator[State]) -> Iterator[Estimate]:
    chunk: list[State] = []
    for state in states:
        chunk.append(state)
        if len(chunk) * len(state[0]) >= READ_AT_ONCE:
            yield estimator.read(tuple(map(torch.cat, zip(*chunk, strict=True))))
            chunk = []
    if chunk:
        yield estimator.read(tuple(map(torch.cat, zip(*chunk, strict=True))))
