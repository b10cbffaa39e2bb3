"""Corners clicked as keypoints, in the YOLO pose format that labelling tools export."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bbtrain.datasets.importers.photographs import check_corner_order, has_enough, sequences_by_folder
from bbtrain.datasets.importers.plausibility import fits_a_cuboid, overlaps
from bbtrain.datasets.importers.source import Lens, Source, SourceFrame, label_table
from bbtrain.datasets.importers.yolo_folder import YoloFolder, in_pixels, label_path
from bbtrain.formats.text_file import is_blank
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import bounding_boxes
from bbtrain.runtime.io.cuboid_table import Cuboids

# The ways in which tools write a row. All have the same length, so only the values tell them apart.
_SHARES, _PIXELS, _PERCENT = "shares of the image", "pixels", "percent"
_OF_BOX, _SINGLE_SHOT = "shares of their box", "SingleShotPose's, with the centre first"
_SAMPLED_IMAGES = 40
_CLEARLY_BETTER = 0.2  # In intersection over union.

log = logging.getLogger(__name__)


def open_yolo_pose(source: Path, camera: Camera | None, corner_order: Sequence[int] = range(8)) -> Source:
    """Open a data.yaml, or a folder of images and labels. Keypoint k is corner `corner_order[k]`."""
    check_corner_order(corner_order)
    folder, lens, order = YoloFolder(source), Lens(camera), np.argsort(corner_order)
    if (layout := _layout(folder, lens, order)) != _SHARES:
        log.warning(
            "%s: the keypoints are read as %s, since only then do they fit their boxes", source, layout
        )
    frame_of = partial(_frame, folder, lens, order, layout)
    return Source(sequences_by_folder(folder.splits, frame_of), unique_images=True)


def _layout(folder: YoloFolder, lens: Lens, keypoint_of_corner: np.ndarray) -> str:
    """The one that puts a sample of the keypoints in their boxes."""
    labelled = [image for image in folder.splits if (path := label_path(image)) and not is_blank(path)]
    scores: dict[str, list[float]] = {
        layout: [] for layout in (_SHARES, _PIXELS, _PERCENT, _OF_BOX, _SINGLE_SHOT)
    }
    for image in labelled[:: len(labelled) // _SAMPLED_IMAGES + 1]:
        camera, rows = lens.camera(image), _read_rows(label_path(image))
        for layout, found in scores.items():
            boxes, points = _in_pixels(rows, layout, camera)
            corners = points[:, keypoint_of_corner]
            for own, overlap in zip(corners, overlaps(corners, boxes, camera), strict=True):
                # The other layouts only stretch the picture, but this one takes other numbers for corners.
                shifted = layout == _SINGLE_SHOT and not (has_enough(own) and fits_a_cuboid(own, camera))
                found.append(0.0 if shifted else np.nan_to_num(overlap))
    fit = {
        layout: np.mean(found or 0) + _CLEARLY_BETTER * (layout == _SHARES)
        for layout, found in scores.items()
    }
    return max(fit, key=fit.__getitem__)


def _frame(
    folder: YoloFolder, lens: Lens, keypoint_of_corner: np.ndarray, layout: str, image: Path
) -> SourceFrame:
    camera, path = lens.camera(image), label_path(image)
    rows = _read_rows(path)
    classes, (boxes, points) = folder.classes(rows[:, 0], path), _in_pixels(rows, layout, camera)
    corners = points[:, keypoint_of_corner]
    usable = has_enough(corners)
    labels = Cuboids.of(corners, classes=classes)[usable]
    return SourceFrame(image, camera, labels, boxes[~usable], classes[~usable], label_boxes=boxes[usable])


def _read_rows(path: Path | None) -> np.ndarray:
    if path is None or (table := label_table(path)) is None:
        return np.empty((0, 5 + 8 * 2))
    first = table.head[0]
    if len(first.cells) not in (5 + 8 * 2, 5 + 8 * 3):
        problem = f"{len(first.cells)} values, but a class, a box and 8 keypoints are 21 or 29"
        remedy = "export the cuboid's eight corners as keypoints, or give format=yolo for boxes"
        raise table.error(first.line, f"{problem}: {remedy}")
    rows = table.read(0, range(len(first.cells)), width=len(first.cells), ragged=False)
    rows.refuse(
        ~(abs(rows.numbers[:, 1:5]) <= 2), "coordinates must be shares of the image's size, not pixels"
    )
    return rows.numbers


def _in_pixels(rows: np.ndarray, layout: str, camera: Camera) -> tuple[np.ndarray, np.ndarray]:
    """Boxes [N, 4], and keypoints [N, 8, 2] that are NaN where not clicked."""
    centres, sizes, points = (
        rows[:, 1:3],
        rows[:, 3:5],
        rows[:, 5:].reshape(len(rows), 8, (rows.shape[1] - 5) // 8),
    )
    flagged = points.shape[-1] == 3
    if layout == _SINGLE_SHOT:  # The cuboid's centre, its corners, and their extent.
        points, sizes = rows[:, 3:19].reshape(-1, 8, 2), rows[:, 19:21]
        centres = bounding_boxes(points).reshape(-1, 2, 2).mean(axis=1)
    elif flagged:
        points = np.where(points[..., 2:] > 0, points[..., :2], np.nan)
    else:
        # Among shares of a box, (0, 0) is its own corner, where a keypoint may well be.
        blank = (points == -1).all(-1) | ((points == 0).all(-1) & (layout != _OF_BOX))
        points = np.where(blank[..., None], np.nan, points)
    if layout == _OF_BOX:
        points = centres[:, None] + (points - 0.5) * sizes[:, None]
    points = points / {_PIXELS: np.array(camera.size), _PERCENT: 100}.get(layout, 1)
    boxes = np.hstack([in_pixels(centres - sizes / 2, camera), in_pixels(centres + sizes / 2, camera)])
    return boxes, in_pixels(points, camera)
