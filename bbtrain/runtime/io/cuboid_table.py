"""labels.csv and detections.csv."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..errors import InputError
from .cells import composed_names
from .columns import (
    EXACT,
    MEASURE,
    PIXELS,
    TEXT,
    WHOLE,
    Columns,
    ColumnWriter,
    blank_if_unknown,
    split_columns,
)
from .records import Records

CORNERS = tuple(f"{axis}{i}" for i in range(8) for axis in "uv")
SIGMAS = tuple(f"sigma_{name}" for name in CORNERS)
SIDES = ("length", "width", "height")
POSITION = ("x", "y", "z")
QUATERNION = ("qx", "qy", "qz", "qw")


@dataclass(eq=False)
class Cuboids(Records):
    """Cuboids in images. What is not known is NaN, an empty string, or track -1."""

    image: np.ndarray  # [N]
    t: np.ndarray  # [N]
    track: np.ndarray  # [N]
    classes: np.ndarray  # [N]
    score: np.ndarray  # [N]
    corners: np.ndarray  # [N, 8, 2] pixels
    sides: np.ndarray  # [N, 3]
    position: np.ndarray  # [N, 3] of camera_from_object
    quaternion: np.ndarray  # [N, 4] of camera_from_object
    sigma: np.ndarray  # [N, 8, 2] pixels

    BLANK: ClassVar[dict[str, Any]] = {
        "image": "",
        "t": np.nan,
        "track": np.int64(-1),
        "classes": "",
        "score": np.nan,
        "corners": np.full((8, 2), np.nan),
        "sides": np.full(3, np.nan),
        "position": np.full(3, np.nan),
        "quaternion": np.full(4, np.nan),
        "sigma": np.full((8, 2), np.nan),
    }

    @classmethod
    def of(cls, corners: Any, **columns: Any) -> "Cuboids":
        corners = np.asarray(corners, dtype=float).reshape(-1, 8, 2)
        return cls.filled(len(corners), corners=corners, **columns)


def read_cuboids(path: Path, required: tuple[str, ...] = ()) -> Cuboids:
    """Read a table of cuboids. It must have the corners' columns, and those in `required`."""
    numbers = ("t", "track", "score", *CORNERS, *SIDES, *POSITION, *QUATERNION, *SIGMAS)
    table = Columns(path, numbers=numbers, texts=("image", "class"), required=(*required, *CORNERS))
    for group in (SIDES, POSITION, QUATERNION, SIGMAS):
        if (missing := [name for name in group if name not in table]) and len(missing) < len(group):
            raise InputError(
                f"{path} has no column {missing[0]}: give all of {group[0]} to {group[-1]}, or none"
            )
    for name in numbers:
        if name in table:
            table.refuse(np.isinf(table.number(name)), f"{name} is infinite: correct it or leave it empty")
    for name in required:
        blank = np.isnan(table.number(name)) if name in numbers else table.text(name) == ""
        table.refuse(blank, f"{name} is empty: fill it in, or remove the row")
    cuboids = Cuboids(
        image=table.text("image"),
        t=table.number("t"),
        track=table.identifiers("track"),
        classes=composed_names(table.text("class"), path),
        score=table.number("score"),
        corners=table.numbers(*CORNERS).reshape(-1, 8, 2),
        sides=table.numbers(*SIDES),
        position=table.numbers(*POSITION),
        quaternion=table.numbers(*QUATERNION),
        sigma=table.numbers(*SIGMAS).reshape(-1, 8, 2),
    )
    table.refuse(cuboids.sides <= 0, "length, width and height must be above zero")
    table.refuse(cuboids.sigma < 0, "a standard deviation cannot be negative")
    return cuboids


class CuboidWriter(ColumnWriter):
    def __init__(self, path: Path, with_sigma: bool = True) -> None:
        formats = {"image": TEXT, "t": EXACT, "track": WHOLE, "class": TEXT, "score": "%.6g"}
        formats |= dict.fromkeys(CORNERS, PIXELS) | dict.fromkeys(SIDES + POSITION + QUATERNION, MEASURE)
        super().__init__(path, formats | dict.fromkeys(SIGMAS if with_sigma else (), "%.6g"))

    def write(self, cuboids: Cuboids) -> None:
        self.write_columns(
            {
                "image": cuboids.image,
                "t": cuboids.t,
                "track": blank_if_unknown(cuboids.track),
                "class": cuboids.classes,
                "score": cuboids.score,
                **split_columns(CORNERS, cuboids.corners),
                **split_columns(SIDES, cuboids.sides),
                **split_columns(POSITION, cuboids.position),
                **split_columns(QUATERNION, cuboids.quaternion),
                **split_columns(SIGMAS, cuboids.sigma),
            }
        )


def write_cuboids(path: Path, cuboids: Cuboids) -> None:
    with CuboidWriter(path, with_sigma=bool(np.isfinite(cuboids.sigma).any())) as writer:
        writer.write(cuboids)
