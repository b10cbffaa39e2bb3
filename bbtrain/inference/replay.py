"""Running an estimator over detections that were made beforehand. `filter_states` is the only loop."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from tqdm import tqdm

from bbtrain.filters.interface import Estimate, Estimator, Measurement, State

TRACKS_AT_ONCE = 256
# States. One large read is far quicker than many small ones, but holds them all in memory.
READ_AT_ONCE = 512


def filter_states(
    start: Callable[[Measurement, Tensor, Tensor], State],
    step: Callable[[State, Measurement], State],
    frames: Iterable[Measurement],
    size: Float[Tensor, " batch"],
    size_spread: Float[Tensor, " batch"],
    truncate: int | None = None,
) -> Iterator[State]:
    """The state after each frame. A frame may have fewer rows than the one before: the last tracks ended."""
    frames = iter(frames)
    yield (state := start(next(frames), size.double(), size_spread.double()))
    for index, frame in enumerate(frames, start=1):
        if truncate and index % truncate == 0:
            state = tuple(part.detach() for part in state)
        if len(frame.dt) < len(state[0]):
            state = tuple(part[: len(frame.dt)] for part in state)
        yield (state := step(state, frame))


def run_filter(
    estimator: Estimator,
    measurements: Measurement,
    size: Float[Tensor, " batch"],
    size_spread: Float[Tensor, " batch"],
    truncate: int | None = None,
    step: Callable[[State, Measurement], State] | None = None,
) -> Estimate:
    """Filter measurements of shape [time, batch, ...], whose first row is seen, into estimates of that shape.

    With `truncate`, gradients stop at every so many steps.
    """
    with torch.autocast(size.device.type, enabled=False):
        states = filter_states(
            estimator.start, step or estimator.step, frames_of(measurements), size, size_spread, truncate
        )
        return Estimate(*(field.unflatten(0, (-1, len(size))) for field in read_states(estimator, states)))


def run_tracks(
    estimator: Estimator,
    measurements: Measurement,
    rows: list[np.ndarray],
    size: Float[Tensor, " tracks"],
    size_spread: Float[Tensor, " tracks"],
) -> Iterator[tuple[np.ndarray, Estimate]]:
    """Filter tracks of any length, each a list of rows of `measurements`. Yields rows with estimates."""
    longest_first = np.argsort([-len(track) for track in rows], kind="stable")
    for group in np.split(longest_first, range(TRACKS_AT_ONCE, len(rows), TRACKS_AT_ONCE)):
        ages = np.concatenate([np.arange(len(rows[track])) for track in group])
        by_age = np.concatenate([rows[track] for track in group])[np.argsort(ages, kind="stable")]
        steps = tqdm(
            torch.from_numpy(by_age).split(np.bincount(ages).tolist()),
            "Estimating",
            leave=False,
            disable=None,
            delay=1,
        )
        frames = (Measurement(*(field[step] for field in measurements)) for step in steps)
        states = filter_states(estimator.start, estimator.step, frames, size[group], size_spread[group])
        yield by_age, read_states(estimator, states)


def frames_of(measurements: Measurement) -> Iterator[Measurement]:
    return map(Measurement._make, zip(*(field.unbind() for field in measurements), strict=True))


def read_states(estimator: Estimator, states: Iterable[State]) -> Estimate:
    """The estimates of all these states, joined along the batch."""
    estimates: list[Estimate] = []
    chunk: list[State] = []
    for state in states:
        if len(chunk) * len(state[0]) >= READ_AT_ONCE:
            estimates.append(estimator.read(_joined(chunk)))
            chunk = []
        chunk.append(state)
    return Estimate(*_joined([*estimates, estimator.read(_joined(chunk))]))


def _joined(parts: Iterable[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
    return tuple(map(torch.cat, zip(*parts, strict=True)))
