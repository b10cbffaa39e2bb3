"""tracks.csv."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from .columns import EXACT, MEASURE, TEXT, WHOLE, Columns, ColumnWriter, blank_if_unknown, split_columns
from .cuboid_table import POSITION, SIDES
from .records import Records

VELOCITY = ("vx", "vy", "vz")
ACCELERATION = ("ax", "ay", "az")
_MEASURES = (*POSITION, *VELOCITY, *ACCELERATION, *SIDES, "depth", "depth_sigma")


@dataclass(eq=False)
class Tracks(Records):
    """Estimates in the world frame, in metres and seconds."""

    t: np.ndarray  # [N]
    track: np.ndarray  # [N]
    classes: np.ndarray  # [N]
    position: np.ndarray  # [N, 3]
    velocity: np.ndarray  # [N, 3]
    acceleration: np.ndarray  # [N, 3]
    sides: np.ndarray  # [N, 3]
    depth: np.ndarray  # [N]
    depth_sigma: np.ndarray  # [N]
    observable: np.ndarray  # [N] bool

    BLANK: ClassVar[dict[str, Any]] = {
        "t": np.nan,
        "track": np.int64(-1),
        "classes": "",
        "position": np.full(3, np.nan),
        "velocity": np.full(3, np.nan),
        "acceleration": np.full(3, np.nan),
        "sides": np.full(3, np.nan),
        "depth": np.nan,
        "depth_sigma": np.nan,
        "observable": False,
    }

    @classmethod
    def of(cls, position: Any, **columns: Any) -> "Tracks":
        position = np.asarray(position, dtype=float).reshape(-1, 3)
        return cls.filled(len(position), position=position, **columns)


def read_tracks(path: Path) -> Tracks:
    numbers = ("t", "track", *_MEASURES, "observable")
    table = Columns(path, numbers=numbers, texts=("class",), required=("t", "track", *POSITION))
    return Tracks(
        t=table.number("t"),
        track=table.identifiers("track"),
        classes=table.text("class"),
        position=table.numbers(*POSITION),
        velocity=table.numbers(*VELOCITY),
        acceleration=table.numbers(*ACCELERATION),
        sides=table.numbers(*SIDES),
        depth=table.number("depth"),
        depth_sigma=table.number("depth_sigma"),
        observable=table.number("observable") > 0,
    )


class TrackWriter(ColumnWriter):
    def __init__(self, path: Path) -> None:
        formats = {"t": EXACT, "track": WHOLE, "class": TEXT, **dict.fromkeys(_MEASURES, MEASURE)}
        super().__init__(path, formats | {"observable": WHOLE})

    def write(self, tracks: Tracks) -> None:
        self.write_columns(
            {
                "t": tracks.t,
                "track": blank_if_unknown(tracks.track),
                "class": tracks.classes,
                **split_columns(POSITION, tracks.position),
                **split_columns(VELOCITY, tracks.velocity),
                **split_columns(ACCELERATION, tracks.acceleration),
                **split_columns(SIDES, tracks.sides),
                "depth": tracks.depth,
                "depth_sigma": tracks.depth_sigma,
                "observable": tracks.observable,
            }
        )


def write_tracks(path: Path, tracks: Tracks) -> None:
    with TrackWriter(path) as writer:
        writer.write(tracks)
