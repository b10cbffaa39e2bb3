"""Reading and writing whole tables of cuboids, tracks and boxes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from bbtrain.formats.columns import read_records
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.columns import PIXELS, TEXT
from bbtrain.runtime.io.cuboid_table import CORNERS, POSITION, Cuboids
from bbtrain.runtime.io.records import Records, RecordWriter, Stored, Text, Whole
from bbtrain.runtime.io.track_table import Tracks

BOX = ("left", "top", "right", "bottom")


@dataclass(eq=False)
class Boxes(Records):
    """boxes.csv. Each rectangle holds one object of its class, and may be loose."""

    image: Text
    classes: Annotated[np.ndarray, Stored(TEXT, ("class",))]
    box: Annotated[np.ndarray, Stored(PIXELS, BOX, (4,))]
    track: Whole

    @classmethod
    def of(cls, box: Any, **fields: Any) -> "Boxes":
        box = np.asarray(box, dtype=float).reshape(-1, 4)
        return cls.filled(len(box), box=box, **fields)


def read_boxes(path: Path) -> Boxes:
    boxes, table = read_records(path, Boxes, required=("image", "class", *BOX))
    table.refuse(~np.isfinite(boxes.box), "a side of the box is missing: fill it in, or remove the row")
    table.refuse(boxes.box[:, :2] >= boxes.box[:, 2:], "a box needs left < right and top < bottom")
    return boxes


def read_cuboids(path: Path, required: tuple[str, ...] = ()) -> Cuboids:
    """The table must have the corners' columns, and a value in each column of `required`."""
    cuboids, table = read_records(path, Cuboids, required=(*required, *CORNERS))
    for style, group, _ in Cuboids.FIELDS.values():
        if (missing := [name for name in group if name not in table]) and len(missing) < len(group):
            raise InputError(f"{path} has no column {missing[0]}: give {group[0]} to {group[-1]}, or none")
        for name in group:
            values = table.numbers(name)
            other = "remove the row" if name in required else "leave it empty"
            table.refuse(np.isinf(values), f"{name} is infinite: correct it or {other}")
            if name in required:
                blank = table.text(name) == "" if style == TEXT else np.isnan(values)
                table.refuse(blank, f"{name} is empty: fill it in, or remove the row")
    table.refuse(cuboids.sides <= 0, "length, width and height must be above zero")
    table.refuse(cuboids.sigma < 0, "a standard deviation cannot be negative")
    table.refuse(cuboids.looks <= 0, "looks_diagonal and looks_spread must be above zero, or empty")
    return cuboids


def write_cuboids(path: Path, cuboids: Cuboids) -> None:
    unknown = tuple(name for name in ("sigma", "trust", "looks") if np.isnan(getattr(cuboids, name)).all())
    with RecordWriter(path, Cuboids, without=unknown) as writer:
        writer.write(cuboids)


def read_tracks(path: Path) -> Tracks:
    return read_records(path, Tracks, required=("t", "track", *POSITION))[0]


def write_tracks(path: Path, tracks: Tracks) -> None:
    with RecordWriter(path, Tracks) as writer:
        writer.write(tracks)
