"""tracks.csv."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from .columns import EXACT, MEASURE, TEXT
from .cuboid_table import POSITION, SIDES
from .records import Flag, Number, Records, Stored, Text, Whole


@dataclass(eq=False)
class Tracks(Records):
    """Estimates in the world frame, in metres and seconds."""

    t: Annotated[np.ndarray, Stored(EXACT)]
    track: Whole
    classes: Annotated[np.ndarray, Stored(TEXT, ("class",))]
    position: Annotated[np.ndarray, Stored(MEASURE, POSITION, (3,))]
    velocity: Annotated[np.ndarray, Stored(MEASURE, ("vx", "vy", "vz"), (3,))]
    acceleration: Annotated[np.ndarray, Stored(MEASURE, ("ax", "ay", "az"), (3,))]
    sides: Annotated[np.ndarray, Stored(MEASURE, SIDES, (3,))]
    depth: Number
    depth_sigma: Number
    observable: Flag
    size_from: Text  # guess, given, looks or motion.
    score: Annotated[np.ndarray, Stored("%.6g")]
    coasting: Flag  # The row has no detection, and so no score.

    @classmethod
    def of(cls, position: Any, **fields: Any) -> "Tracks":
        position = np.asarray(position, dtype=float).reshape(-1, 3)
        return cls.filled(len(position), position=position, **fields)

    def rows_by_track(self) -> list[np.ndarray]:
        order = np.argsort(self.track, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.track[order])) + 1)


# The fields that come from an estimator, under the same names.
ESTIMATED = ("position", "velocity", "acceleration", "sides", "depth", "depth_sigma", "observable")
