"""A YOLO label file of boxes or polygons. Its rows differ in length, so it is no table."""

from pathlib import Path

import numpy as np

from bbtrain.formats.text_file import is_blank, read_text
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.cells import parse_number

MAX_CHARACTERS = 4 << 20
_CUBOID_VALUES = 5 + 8 * 3
_SINGLE_SHOT_VALUES = 1 + 10 * 2


def read_yolo_boxes(path: Path, keypoints: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Class numbers [N], and left, top, right, bottom [N, 4] as shares of the image.

    With `keypoints`, a long row is a box and its keypoints, and not a polygon.
    """
    numbers, boxes = [], []
    lines = [] if is_blank(path) else read_text(path, MAX_CHARACTERS).split("\n")
    for line, text in enumerate(lines, start=1):
        if cells := text.partition("#")[0].replace("\ufeff", "").split():
            try:
                number, box = _parse(cells[:5] if keypoints else cells)
            except ValueError as problem:
                raise InputError(f"{path}, line {line}: {problem}") from None
            numbers.append(number)
            boxes.append(box)
    return np.array(numbers), np.reshape(boxes, (-1, 4))


def _parse(cells: list[str]) -> tuple[float, np.ndarray]:
    if len(cells) < 5:
        raise ValueError("the row is too short: give class, cx, cy, width and height, with spaces between")
    values = np.array([_number(cell) for cell in cells])
    if values[0] < 0 or not values[0].is_integer():
        raise ValueError(f"the class is {cells[0]}: start the row with a whole number, counted from 0")
    if len(values) == _CUBOID_VALUES and np.isin(values[7::3], (0, 1, 2)).all():
        raise ValueError("the row holds eight keypoints: give format=yolo_pose")
    if len(values) == _SINGLE_SHOT_VALUES and np.allclose(
        np.ptp(values[3:19].reshape(8, 2), 0), values[19:], 0.02
    ):
        raise ValueError("the row holds SingleShotPose's centre, corners and extent: give format=yolo_pose")
    # An odd value at the end is a confidence.
    points = values[1 : len(values) - (len(values) - 1) % 2].reshape(-1, 2)
    if (abs(points - 0.5) > 1).any():
        raise ValueError("coordinates must be shares of the image's size, not pixels")
    if len(points) > 2:
        return values[0], np.hstack([points.min(axis=0), points.max(axis=0)])
    centre, size = points
    if (size < 0).any():
        raise ValueError("the width or the height is negative: correct it")
    return values[0], np.hstack([centre - size / 2, centre + size / 2])


def _number(cell: str) -> float:
    try:
        value = parse_number(cell, "," if "," in cell else ".")
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError(f"{cell[:40]!r} is not a number: correct it, or remove the row")
    return value
