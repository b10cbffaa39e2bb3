"""Recovering a track whose object slid behind an edge.

What is half hidden looks smaller, and so seems to race away. The filter believes that, and coasts on it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .association import Shapes
from .engine import State

INTERVAL = 0.3  # Seconds between the moments kept. An object takes about this long to slide out of sight.
FADED = 1.3  # A range that grew by this factor just before a loss is not believed.


class Moment(NamedTuple):
    time: float
    state: State
    shape: Shapes


class Past:
    """Up to three recent moments at which a track was seen."""

    def __init__(self) -> None:
        self._moments: list[Moment] = []

    def note(self, moment: Moment) -> None:
        if not self._moments or moment.time - self._moments[-1].time >= INTERVAL:
            self._moments = [*self._moments[-2:], moment]

    def before_fading(self, last_seen: Shapes) -> tuple[Moment, np.ndarray] | None:
        """If the object faded: a moment before that, and how fast its shape then crossed the line of sight.

        Two bearings give a far steadier rate to coast on for seconds than a filter's last acceleration.
        """
        if len(self._moments) < 3:
            return None
        earlier, then = self._moments[:2]
        (from_bearing, _), (bearing, distance) = (
            each.shape.bearings_and_ranges() for each in (earlier, then)
        )
        if last_seen.bearings_and_ranges()[1] <= FADED * distance:
            return None
        self._moments = []
        return then, (bearing - from_bearing) * np.linalg.norm(then.shape.position) / (
            then.time - earlier.time
        )
