"""Recovering from a gradual occlusion.

A half hidden object looks smaller, so the filter sees it speed away and would coast on at that speed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .association import Shapes
from .engine import State

INTERVAL = 0.3  # Seconds between the snapshots kept. An object takes about this long to slide out of sight.
MAX_RANGE_GROWTH = 1.3  # A range that grew by this factor just before a loss marks an occlusion.


class Snapshot(NamedTuple):
    time: float
    state: State
    shape: Shapes


class History:
    """Up to three recent snapshots of a track, from frames in which it was detected."""

    def __init__(self) -> None:
        self._snapshots: list[Snapshot] = []

    def add(self, snapshot: Snapshot) -> None:
        if not self._snapshots or snapshot.time - self._snapshots[-1].time >= INTERVAL:
            self._snapshots = [*self._snapshots[-2:], snapshot]

    def before_occlusion(self, last_seen: Shapes) -> tuple[Snapshot, np.ndarray] | None:
        """A snapshot from before the occlusion, if there was one, and the velocity across the line of sight.

        Two bearings give a far steadier rate to coast on for seconds than a filter's last acceleration.
        """
        if len(self._snapshots) < 3:
            return None
        earlier, then = self._snapshots[:2]
        (from_bearing, _), (bearing, distance) = (
            each.shape.bearings_and_ranges() for each in (earlier, then)
        )
        if last_seen.bearings_and_ranges()[1] <= MAX_RANGE_GROWTH * distance:
            return None
        self._snapshots = []
        bearing_rate = (bearing - from_bearing) / (then.time - earlier.time)
        return then, bearing_rate * np.linalg.norm(then.shape.position)
