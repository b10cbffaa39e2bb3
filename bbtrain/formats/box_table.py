"""boxes.csv: objects of which only a rectangle is known."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from bbtrain.runtime.io.cells import composed_names
from bbtrain.runtime.io.columns import (
    PIXELS,
    TEXT,
    WHOLE,
    Columns,
    ColumnWriter,
    blank_if_unknown,
    split_columns,
)
from bbtrain.runtime.io.records import Records

BOX = ("left", "top", "right", "bottom")


@dataclass(eq=False)
class Boxes(Records):
    """Each says that one object of its class is somewhere inside it. It may be loose."""

    image: np.ndarray  # [N]
    classes: np.ndarray  # [N]
    track: np.ndarray  # [N] -1 if unknown
    box: np.ndarray  # [N, 4] left, top, right, bottom, in pixels

    BLANK: ClassVar[dict[str, Any]] = {
        "image": "",
        "classes": "",
        "track": np.int64(-1),
        "box": np.full(4, np.nan),
    }

    @classmethod
    def of(cls, box: Any, **columns: Any) -> "Boxes":
        box = np.asarray(box, dtype=float).reshape(-1, 4)
        return cls.filled(len(box), box=box, **columns)


def read_boxes(path: Path) -> Boxes:
    table = Columns(
        path, numbers=("track", *BOX), texts=("image", "class"), required=("image", "class", *BOX)
    )
    box = table.numbers(*BOX)
    table.refuse(~np.isfinite(box), "a side of the box is missing: fill it in, or remove the row")
    table.refuse(box[:, :2] >= box[:, 2:], "a box needs left < right and top < bottom")
    return Boxes(
        table.text("image"), composed_names(table.text("class"), path), table.identifiers("track"), box
    )


class BoxWriter(ColumnWriter):
    def __init__(self, path: Path) -> None:
        super().__init__(path, {"image": TEXT, "class": TEXT, **dict.fromkeys(BOX, PIXELS), "track": WHOLE})

    def write(self, boxes: Boxes) -> None:
        columns = {"image": boxes.image, "class": boxes.classes, "track": blank_if_unknown(boxes.track)}
        self.write_columns(columns | split_columns(BOX, boxes.box))
