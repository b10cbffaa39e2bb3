"""Other people's tables of the boxes in a clip: columns under their usual names, or MOT's gt.txt."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bbtrain.formats.columns import Columns, composed_names
from bbtrain.formats.own_tables import Boxes
from bbtrain.formats.table import open_table
from bbtrain.formats.text_file import read_text
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.cells import bare, folded
from bbtrain.runtime.io.table import Table

MOT_TABLE = "gt.txt"
_SPELLINGS = {
    "frame": "frame frameid frameindex frameidx framenumber framenum frameno framenr",
    "image": "image imagename imagefile imagepath filename file",
    "t": "t time timestamp seconds",
    "class": "class classname label category classid",
    "track": "track trackid objectid id",
    "clip": "video videoname videoid clip sequence",
    "left": "left xmin minx x1 xtl bbleft bboxleft bboxx x",
    "top": "top ymin miny y1 ytl bbtop bboxtop bboxy y",
    "right": "right xmax maxx x2 xbr",
    "bottom": "bottom ymax maxy y2 ybr",
    "width": "w bbwidth bboxwidth bboxw width",
    "height": "h bbheight bboxheight bboxh height",
    "cx": "cx xc xcenter xcentre centerx centrex",
    "cy": "cy yc ycenter ycentre centery centrey",
}
# Corners come first, since width and height beside them are often the image's.
_LAYOUTS = (
    ("left", "top", "right", "bottom"),
    ("left", "top", "width", "height"),
    ("cx", "cy", "width", "height"),
)
_UNIT = re.compile(r"[ _]*[(\[ _](px|pixels?|s|sec)[)\]]?$")


@dataclass
class ClipBoxes:
    """A box of NaN lists its frame as showing no object."""

    path: Path
    refuse: Callable[[np.ndarray, str], None]  # Names the line of the first row that is wrong.
    key: str  # What names a row's frame: frame, image or t.
    keys: np.ndarray  # [N]
    boxes: Boxes
    ignored: np.ndarray  # [N] whether the box is an ignore region
    first_frame: int | None = None  # Where the format fixes it.


def read_clip_boxes(path: Path, keys: tuple[str, ...]) -> ClipBoxes:
    """The first of `keys` that the table has a column for names the frames."""
    table = open_table(path)
    header = table.find(lambda cells: _layout(_columns_in(cells)))
    if header is None and path.name.lower() != MOT_TABLE:
        raise InputError(
            f"{path} has no columns of a box: head them left,top,right,bottom or x,y,width,height, in pixels"
        )
    rows = _read_named(path, _columns_in(header.cells), keys) if header else _read_mot(table)
    box = rows.boxes.box
    box[(box == 0).all(axis=1)] = np.nan
    given = ~np.isnan(box).all(axis=1)
    rows.refuse(
        given & ~np.isfinite(box).all(axis=1), "the box is incomplete: give all four numbers, or none"
    )
    rows.refuse(box[:, :2] > box[:, 2:], "the box ends before it starts: check the names of its columns")
    if given.any() and abs(box[given]).max() <= 2:
        rows.refuse(given, "the boxes are shares of the image's size: give them in pixels")
    return rows


def _columns_in(header: list[str]) -> dict[str, str]:
    """For each meaning, the header's name for it."""
    names = {bare(_UNIT.sub("", name)): name.lstrip("#% ") for name in map(folded, header)}
    found = {meaning: [n for n in listed.split() if n in names] for meaning, listed in _SPELLINGS.items()}
    return {meaning: names[spellings[0]] for meaning, spellings in found.items() if spellings}


def _layout(columns: dict[str, str]) -> tuple[str, ...]:
    return next((layout for layout in _LAYOUTS if columns.keys() >= set(layout)), ())


def _as_corners(values: np.ndarray, layout: tuple[str, ...]) -> np.ndarray:
    if "right" in layout:
        return values
    start = values[:, :2] - (values[:, 2:] / 2 if "cx" in layout else 0)
    return np.hstack([start, start + values[:, 2:]])


def _read_named(path: Path, columns: dict[str, str], keys: tuple[str, ...]) -> ClipBoxes:
    if (key := next((key for key in keys if key in columns), None)) is None:
        raise InputError(f"{path} does not say which frame a box is in: add a column frame, image or t")
    layout = _layout(columns)
    sides = [columns[name] for name in layout]
    numbers = sides if key == "image" else [*sides, columns[key]]
    texts = [columns[name] for name in {"class", "track", "clip", key} - {"frame", "t"} if name in columns]
    table = Columns(path, numbers=numbers, texts=texts, required=numbers)
    clips, classes, tracks = (table.text(columns.get(name, "")) for name in ("clip", "class", "track"))
    table.refuse(clips != clips[:1], "the rows are of several clips: give each clip a table of its own")
    boxes = Boxes.of(
        _as_corners(table.numbers(*sides), layout),
        classes=composed_names(classes, path),
        track=_track_numbers(tracks),
    )
    named = table.text(columns[key]) if key == "image" else table.numbers(columns[key])[:, 0]
    return ClipBoxes(path, table.refuse, key, named, boxes, np.zeros(len(boxes), dtype=bool))


def _track_numbers(names: np.ndarray) -> np.ndarray:
    """Whole numbers stay as they are, and names such as drone_a are numbered."""
    distinct, index = np.unique(names, return_inverse=True)
    whole = [re.fullmatch(r"(-?\d{1,15})([.,]0*)?", name or "-1", re.ASCII) for name in distinct.tolist()]
    numbers = [int(match[1]) for match in whole if match]
    return np.array(numbers, dtype=int)[index] if all(whole) else np.where(names == "", -1, index)


def _read_mot(table: Table) -> ClipBoxes:
    """Frame, track, left, top, width, height, whether it counts, class. CVAT names classes in labels.txt."""
    width = len(table.head[0].cells)
    has_class = width in (8, 9)  # Ten columns end with a position in the world.
    rows = table.read(0, range(8 if has_class else max(6, min(width, 7))), width=width, ragged=False)
    values, classes = rows.numbers, None
    if has_class:
        listed = table.path.with_name("labels.txt")
        lines = read_text(listed, 1 << 20).strip().splitlines() if listed.exists() else []
        names = dict(enumerate(map(str.strip, lines), start=1))
        if names or len(np.unique(values[values[:, 6] != 0, 7])) > 1:
            classes = [names.get(number, f"class_{number:g}") for number in values[:, 7].tolist()]
    box = _as_corners(values[:, 2:6], _LAYOUTS[1])
    boxes = Boxes.of(box, classes=classes, track=np.nan_to_num(values[:, 1], nan=-1).clip(-1, 2**53))
    return ClipBoxes(
        table.path, rows.refuse, "frame", values[:, 0], boxes, (values[:, 6:7] == 0).any(axis=1), 1
    )
