"""Boxes and polygons in the YOLO detection format."""

from functools import partial
from pathlib import Path

import numpy as np

from bbtrain.datasets.importers.photographs import sequences_by_folder
from bbtrain.datasets.importers.source import Lens, Source, SourceFrame
from bbtrain.datasets.importers.yolo_folder import YoloFolder, in_pixels, label_path
from bbtrain.formats.own_tables import Boxes
from bbtrain.formats.yolo_boxes import read_yolo_boxes
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.io.cuboid_table import Cuboids


def open_yolo(source: Path, camera: Camera | None) -> Source:
    """Open a data.yaml, or a folder of images and labels."""
    folder = YoloFolder(source)
    return Source(
        sequences_by_folder(folder.splits, partial(_frame, folder, Lens(camera))),
        {name: ObjectClass(name) for name in folder.names.values()},
        unique_images=True,
        negatives=folder.has_label_files,
    )


def _frame(folder: YoloFolder, lens: Lens, image: Path) -> SourceFrame:
    camera, boxes = lens.camera(image), Boxes.empty()
    if path := label_path(image):
        numbers, shares = read_yolo_boxes(path, keypoints="kpt_shape" in folder.settings)
        boxes = Boxes.of(in_pixels(shares.reshape(-1, 2), camera), classes=folder.classes(numbers, path))
    return SourceFrame(image, camera, Cuboids.empty(), np.empty((0, 4)), np.empty(0, dtype=str), boxes=boxes)
