"""What an importer hands over: the frames of somebody else's dataset, in our conventions."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bbtrain.formats.camera import Camera
from bbtrain.formats.cuboid import ObjectClass, cuboid_corners
from bbtrain.formats.cuboid_table import Cuboids
from bbtrain.formats.rigid import quaternion_of
from bbtrain.formats.table import WHITESPACE, Table
from bbtrain.formats.text_file import is_blank

ANY_CLASS = ""


@dataclass
class SourceFrame:
    image: Path
    camera: Camera  # Its size may be left to the image.
    labels: Cuboids
    ignore: np.ndarray  # [K, 4]
    ignore_classes: np.ndarray  # [K] what each region holds, or ANY_CLASS
    t: float | None = None
    world_from_camera: np.ndarray | None = None


@dataclass
class SourceSequence:
    name: str
    split: str
    frames: list[SourceFrame]
    alias: str = ""  # What the source calls it, if that is not unique.


@dataclass
class Source:
    sequences: Iterable[SourceSequence]  # May be lazy, so that one sequence is in memory at a time.
    classes: dict[str, ObjectClass] = field(default_factory=dict)  # Those that the source describes.
    lookalikes: dict[str, str] = field(default_factory=dict)  # The key is no negative example of the value.
    unique_images: bool = False  # Whether an image can be named without its sequence.


def posed_cuboids(
    camera: Camera, camera_from_object: np.ndarray, sides: np.ndarray, nearest: float, **columns: object
) -> tuple[Cuboids, np.ndarray]:
    """Labels, and whether all the corners of each are at least `nearest` metres in front of the camera."""
    corners = cuboid_corners(camera_from_object, sides)
    pose = {"position": camera_from_object[:, :3, 3], "quaternion": quaternion_of(camera_from_object)}
    labels = Cuboids.of(camera.project(corners), sides=sides, **pose, **columns)
    return labels, corners[..., 2].min(axis=1) >= nearest


def label_table(path: Path) -> Table | None:
    """None for an empty file, which means that there is nothing in the picture."""
    return None if is_blank(path) else Table(path, WHITESPACE)


def split_named(folder_name: str) -> str | None:
    """The split of a folder called train_pbr, valid or the like."""
    return next((split for split in ("train", "val", "test") if folder_name.lower().startswith(split)), None)
