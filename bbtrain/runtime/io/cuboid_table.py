"""labels.csv and detections.csv."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np

from .columns import EXACT, MEASURE, PIXELS, TEXT
from .records import Records, RecordWriter, Stored, Text, Whole

CORNERS = tuple(f"{axis}{i}" for i in range(8) for axis in "uv")
SIGMAS = tuple(f"sigma_{name}" for name in CORNERS)
SIDES = ("length", "width", "height")
POSITION = ("x", "y", "z")
QUATERNION = ("qx", "qy", "qz", "qw")
TRUST = (
    *(f"log_sigma_{name}" for name in ("depth", "bearing", "roll", "pitch")),
    *("log_depth_gain", "roll_gain", "pitch_gain", "pitch_offset"),
    *("flip_share", "flip_log_odds", "log_upright"),
)
LOOKS = ("looks_diagonal", "looks_spread")


@dataclass(eq=False)
class Cuboids(Records):
    """Cuboids in images, posed as camera_from_object. What is unknown is NaN, an empty string or track -1."""

    image: Text
    t: Annotated[np.ndarray, Stored(EXACT)]
    track: Whole
    classes: Annotated[np.ndarray, Stored(TEXT, ("class",))]
    score: Annotated[np.ndarray, Stored("%.6g")]
    corners: Annotated[np.ndarray, Stored(PIXELS, CORNERS, (8, 2))]
    sides: Annotated[np.ndarray, Stored(MEASURE, SIDES, (3,))]
    position: Annotated[np.ndarray, Stored(MEASURE, POSITION, (3,))]
    quaternion: Annotated[np.ndarray, Stored(MEASURE, QUATERNION, (4,))]
    sigma: Annotated[np.ndarray, Stored("%.6g", SIGMAS, (8, 2))]  # Pixels.
    trust: Annotated[np.ndarray, Stored("%.6g", TRUST, (len(TRUST),))]  # From a fine-tuned detector.
    looks: Annotated[np.ndarray, Stored("%.6g", LOOKS, (len(LOOKS),))]  # From a size head.

    @classmethod
    def of(cls, corners: Any, **fields: Any) -> "Cuboids":
        corners = np.asarray(corners, dtype=float).reshape(-1, 8, 2)
        return cls.filled(len(corners), corners=corners, **fields)


CuboidWriter = partial(RecordWriter, kind=Cuboids)
