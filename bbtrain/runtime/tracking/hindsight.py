"""`smooth=true`: each track is filtered again, knowing its size.

A pass in between takes the last size as its guess, which removes what is left of the first guess.
"""

from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..io.track_table import ESTIMATED, Tracks
from .engine import Engine, Estimate, Observation
from .tracker import Track


def widened(depth_sigma: np.ndarray, depth: np.ndarray, size_spread: np.ndarray | float) -> np.ndarray:
    """The last pass takes the size as exact, so its uncertainty is added again."""
    return np.hypot(depth_sigma, depth * size_spread)


class _Row(NamedTuple):
    time: float
    observation: Observation
    score: float  # NaN without a detection.


class Hindsight:
    """Remembers what the tracks saw, at about a kilobyte a row."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._pose = engine, np.eye(4)
        self._rows: dict[int, list[_Row]] = defaultdict(list)
        self._last: dict[int, Track] = {}

    def add(self, time: float, world_from_camera: np.ndarray, tracks: list[Track]) -> None:
        self._pose = world_from_camera if np.isfinite(world_from_camera).all() else self._pose
        for track in tracks:
            if (found := track.detection) and np.isfinite(found.observation.world_from_camera).all():
                self._rows[track.id].append(_Row(time, found.observation, found.score))
            elif track.id in self._rows:
                self._rows[track.id].append(_Row(time, Observation.unseen(self._pose), np.nan))
            self._last[track.id] = track

    def tracks(self) -> Tracks:
        """All rows, in order of time."""
        table = Tracks.concatenate(self._smoothed(self._last[key], rows) for key, rows in self._rows.items())
        return table[np.lexsort((table.track, table.t))]

    def _smoothed(self, last: Track, rows: list[_Row]) -> Tracks:
        size = last.sides[0]
        if last.observable and last.guess:
            size = deque(self._estimates(last, rows, size, last.guess.spread), maxlen=1)[0].sides[0, 0]
        estimates = Estimate(*map(np.concatenate, zip(*self._estimates(last, rows, size, 0), strict=True)))
        estimates = estimates._replace(
            depth_sigma=widened(estimates.depth_sigma, estimates.depth, last.size_spread),
            observable=np.full(len(rows), last.observable),
        )
        fields = {name: getattr(estimates, name) for name in ESTIMATED}
        score = np.array([row.score for row in rows])
        fields |= {"size_from": last.size_from, "score": score, "coasting": np.isnan(score)}
        return Tracks.of(t=[row.time for row in rows], track=last.id, classes=last.class_name, **fields)

    def _estimates(self, last: Track, rows: list[_Row], size: float, spread: float) -> Iterator[Estimate]:
        motion = next(kind.motion for kind in self._engine.classes if kind.name == last.class_name)
        first = rows[0].observation._replace(sides=last.sides[None])
        estimate, state = self._engine.start(motion, first, *np.array([[size], [spread]], float))
        yield estimate
        for before, row in pairwise(rows):
            dt = np.nan_to_num([row.time - before.time]).clip(0)
            estimate, state = self._engine.step(motion, state, row.observation, dt, np.isfinite([row.score]))
            yield estimate
