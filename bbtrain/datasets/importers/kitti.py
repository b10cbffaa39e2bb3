"""KITTI's object and tracking benchmarks, as the left colour camera sees them."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from bbtrain.datasets.importers.source import (
    ANY_CLASS,
    Source,
    SourceFrame,
    SourceSequence,
    label_table,
    posed_cuboids,
)
from bbtrain.formats.frames import numbered_images
from bbtrain.formats.table import open_table
from bbtrain.formats.text_file import read_text
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.rigid import invert, pose_from_rotation
from bbtrain.runtime.io.camera_info import checked_camera
from bbtrain.runtime.io.cells import bare
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.frames import image_files
from bbtrain.runtime.io.table import WHITESPACE
from bbtrain.runtime.io.yaml_file import numbers_in

FPS = 10.0
NEAREST = 0.1
EARTH_RADIUS = 6378137.0
CAMERA_FROM_LEVEL_OBJECT = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])
# The benchmark itself counts these neither for nor against a detector of the other class.
LOOKALIKES = {"Van": "Car", "Person_sitting": "Pedestrian", "Person": "Pedestrian"}
_LABEL_NUMBERS = 14  # truncation, occlusion, alpha, 2D box (4), height, width, length, x, y, z, yaw

log = logging.getLogger(__name__)


class Calibration:
    """Labels are in the rectified grey camera's frame, and P2 holds the colour camera's offset from it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        rows = (line.replace(":", " ").split() for line in read_text(path, 1 << 20).splitlines())
        self._values = {bare(row[0]): row[1:] for row in rows if row}
        projection = self._matrix(4, "P2")
        self.camera = checked_camera(path, (None, None), projection[:3, :3], "none", np.empty(0))
        offset = np.linalg.solve(projection[:3, :3], projection[:3, 3])
        self.camera_from_reference = pose_from_rotation(offset, np.eye(3))

    def camera_from_imu(self) -> np.ndarray:
        return (
            self.camera_from_reference
            @ self._matrix(3, "R_rect", "R0_rect")
            @ self._matrix(4, "Tr_velo_cam", "Tr_velo_to_cam")
            @ self._matrix(4, "Tr_imu_velo", "Tr_imu_to_velo")
        )

    def _matrix(self, columns: int, *names: str) -> np.ndarray:
        values = next((self._values[key] for key in map(bare, names) if key in self._values), None)
        matrix = np.eye(4)
        matrix[:3, :columns] = numbers_in(values, f"{self._path}: {names[0]}", 3 * columns).reshape(
            3, columns
        )
        return matrix


class Objects(NamedTuple):
    frames: np.ndarray
    tracks: np.ndarray
    classes: np.ndarray
    values: np.ndarray


def read_objects(path: Path, tracking: bool) -> Objects:
    table, lead = label_table(path), 2 if tracking else 0
    if table is None:
        return Objects(np.empty(0), np.empty(0), np.empty(0, dtype=str), np.empty((0, _LABEL_NUMBERS)))
    columns = [*range(lead), *range(lead + 1, lead + 1 + _LABEL_NUMBERS)]
    rows = table.read(0, columns, [lead], width=lead + _LABEL_NUMBERS + 2, ragged=False)
    rows.refuse(~np.isfinite(rows.numbers), "a number is missing: complete the label")
    frames, tracks = rows.numbers[:, :2].T if tracking else np.full((2, len(rows.lines)), -1)
    return Objects(frames, tracks, rows.texts[:, 0], rows.numbers[:, lead:])


def cuboids_of(calibration: Calibration, objects: Objects) -> tuple[Cuboids, np.ndarray]:
    """A row per object, and which of them are labels wholly in front of the camera."""
    sides, yaw = objects.values[:, [9, 8, 7]], objects.values[:, 13]
    # KITTI gives the middle of the bottom face.
    centres = objects.values[:, 10:13] - sides[:, 2:] * [0, 0.5, 0]
    rotations = Rotation.from_rotvec(yaw[:, None] * [0, 1, 0]).as_matrix() @ CAMERA_FROM_LEVEL_OBJECT
    poses = calibration.camera_from_reference @ pose_from_rotation(centres, rotations)
    classes = np.where(np.char.lower(objects.classes) == "dontcare", ANY_CLASS, objects.classes)
    cuboids, in_front = posed_cuboids(
        calibration.camera, poses, sides, NEAREST, classes=classes, track=objects.tracks
    )
    return cuboids, in_front & (classes != ANY_CLASS) & (sides > 0).all(axis=1)


def _frame(image: Path, calibration: Calibration, objects: Objects) -> SourceFrame:
    cuboids, usable = cuboids_of(calibration, objects)
    ignore = objects.values[~usable, 3:7], cuboids.classes[~usable]
    return SourceFrame(image, calibration.camera, cuboids[usable], *ignore)


def world_from_imu(path: Path) -> np.ndarray:
    """East, north and up from the first fix, by the Mercator projection that KITTI's own tools use."""
    oxts = open_table(path, WHITESPACE).read(0, range(6), ragged=False).numbers
    if not len(oxts):
        raise InputError(f"{path} holds no GPS fix: restore it")
    latitude, longitude = np.radians(oxts[:, :2]).T
    scale = EARTH_RADIUS * np.cos(latitude[0])
    positions = np.column_stack(
        [scale * longitude, scale * np.log(np.tan(np.pi / 4 + latitude / 2)), oxts[:, 2]]
    )
    return pose_from_rotation(positions - positions[0], Rotation.from_euler("xyz", oxts[:, 3:]).as_matrix())


def _root(source: Path, images: str, labels: str) -> Path:
    root = source / "training" if (source / "training" / images).is_dir() else source
    if missing := [name for name in (images, labels, "calib") if not (root / name).is_dir()]:
        raise InputError(
            f"{root} has no folder {missing[0]}: give the folder that holds {images}, {labels} and calib"
        )
    return root


def _drives(root: Path) -> Iterator[SourceSequence]:
    for folder in sorted(path for path in (root / "image_02").iterdir() if path.is_dir()):
        if not (images := numbered_images(folder)):
            continue
        name = f"{folder.name}.txt"
        calibration, objects = (
            Calibration(root / "calib" / name),
            read_objects(root / "label_02" / name, True),
        )
        poses = np.empty((0, 4, 4))
        if (root / "oxts" / name).exists():
            poses = world_from_imu(root / "oxts" / name) @ invert(calibration.camera_from_imu())
        if max(images) >= len(poses):
            log.warning(
                "%s does not cover the drive, so the camera's pose is left empty", root / "oxts" / name
            )
        frames = []
        for number, image in images.items():
            frame = _frame(
                image, calibration, Objects(*(column[objects.frames == number] for column in objects))
            )
            frame.t, frame.world_from_camera = number / FPS, poses[number] if number < len(poses) else None
            frames.append(frame)
        yield SourceSequence(folder.name, "train", frames)


def open_kitti_tracking(source: Path) -> Source:
    return Source(_drives(_root(source, "image_02", "label_02")), lookalikes=LOOKALIKES)


def open_kitti_object(source: Path) -> Source:
    root, frames = _root(source, "image_2", "label_2"), []
    images = [root / "image_2" / name for name in image_files(root / "image_2")]
    for image in images:
        if (labels := root / "label_2" / f"{image.stem}.txt").exists():
            frames.append(
                _frame(image, Calibration(root / "calib" / labels.name), read_objects(labels, False))
            )
    if len(frames) < len(images):
        log.warning("%d images have no file in label_2, and were left out", len(images) - len(frames))
    return Source([SourceSequence("kitti", "train", frames)], lookalikes=LOOKALIKES, unique_images=True)
