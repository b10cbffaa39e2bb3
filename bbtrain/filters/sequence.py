"""Running an estimator over whole clips."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.interface import Estimate, Estimator, Measurement, State

# States. One large read is far quicker than many small ones, but holds them all in memory.
READ_AT_ONCE = 512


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
        first = Measurement(*(field[0] for field in measurements))
        state = estimator.start(first, size.double(), size_spread.double())
        return read_states(estimator, run_states(estimator, measurements, state, truncate), len(size))


def run_states(
    estimator: Estimator, measurements: Measurement, state: State, truncate: int | None = None
) -> Iterator[State]:
    """The state after each row of `run_filter`'s measurements, given that after the first."""
    yield state
    rows = zip(*(field[1:].unbind() for field in measurements), strict=True)
    for index, row in enumerate(rows, start=1):
        if truncate and index % truncate == 0:
            state = tuple(part.detach() for part in state)
        state = estimator.step(state, Measurement(*row))
        yield state


def read_states(estimator: Estimator, states: Iterable[State], batch: int) -> Estimate:
    """The estimates [time, batch, ...] of a run of states."""
    fields = zip(*_read_in_chunks(estimator, states), strict=True)
    return Estimate(*(torch.cat(parts).unflatten(0, (-1, batch)) for parts in fields))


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


def _read_in_chunks(estimator: Estimator, states: Iterable[State]) -> Iterator[Estimate]:
    chunk: list[State] = []
    for state in states:
        chunk.append(state)
        if len(chunk) * len(state[0]) >= READ_AT_ONCE:
            yield estimator.read(tuple(map(torch.cat, zip(*chunk, strict=True))))
            chunk = []
    if chunk:
        yield estimator.read(tuple(map(torch.cat, zip(*chunk, strict=True))))
