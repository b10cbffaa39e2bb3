"""Corners clicked as keypoints, in the YOLO pose format that labelling tools export."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bbtrain.datasets.importers.photographs import check_corner_order, has_enough, sequences_by_folder
from bbtrain.datasets.importers.source import Lens, Source, SourceFrame, label_table
from bbtrain.datasets.importers.yolo_folder import YoloFolder, in_pixels, label_path
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.table import Table


def open_yolo_pose(source: Path, camera: Camera | None, corner_order: Sequence[int] = range(8)) -> Source:
    """Open a data.yaml, or a folder of images and labels. Keypoint k is corner `corner_order[k]`."""
    check_corner_order(corner_order)
    folder = YoloFolder(source)
    frame_of = partial(_frame, folder, Lens(camera), np.argsort(corner_order))
    return Source(sequences_by_folder(folder.splits, frame_of), unique_images=True)


def _frame(folder: YoloFolder, lens: Lens, keypoint_of_corner: np.ndarray, image: Path) -> SourceFrame:
    camera, path = lens.camera(image), label_path(image)
    table = label_table(path) if path else None
    objects, points = _read_labels(table) if table else (np.empty((0, 5)), np.empty((0, 8, 2)))
    classes = folder.classes(objects[:, 0], path)
    corners = in_pixels(points[:, keypoint_of_corner], camera)
    centres, halves = objects[:, 1:3], objects[:, 3:] / 2
    boxes = np.hstack([in_pixels(centres - halves, camera), in_pixels(centres + halves, camera)])
    usable = has_enough(corners)
    labels = Cuboids.of(corners, classes=classes)[usable]
    return SourceFrame(image, camera, labels, boxes[~usable], classes[~usable])


def _read_labels(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Class and box [N, 5], and keypoints [N, 8, 2] as shares of the image, NaN where not clicked."""
    first = table.head[0]
    if len(first.cells) not in (5 + 8 * 2, 5 + 8 * 3):
        problem = f"{len(first.cells)} values, but a class, a box and 8 keypoints are 21 or 29"
        remedy = "export the cuboid's eight corners as keypoints, or give format=yolo for boxes"
        raise table.error(first.line, f"{problem}: {remedy}")
    rows = table.read(0, range(len(first.cells)), width=len(first.cells), ragged=False)
    points = rows.numbers[:, 5:].reshape(len(rows.lines), 8, -1)
    clicked = (
        points[..., 2] > 0 if points.shape[-1] == 3 else ~(points == 0).all(-1) & ~(points == -1).all(-1)
    )
    rows.refuse(
        ~(abs(rows.numbers[:, 1:5]) <= 2), "coordinates must be shares of the image's size, not pixels"
    )
    return rows.numbers[:, :5], np.where(clicked[..., None], points[..., :2], np.nan)
