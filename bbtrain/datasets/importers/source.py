"""What an importer hands over: the frames of somebody else's dataset, in our conventions."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bbtrain.formats.own_tables import Boxes
from bbtrain.formats.table import open_table
from bbtrain.formats.text_file import is_blank
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass, cuboid_corners
from bbtrain.runtime.geometry.rigid import quaternion_of
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.frames import read_image
from bbtrain.runtime.io.table import WHITESPACE, Table

ANY_CLASS = ""
ASSUMED_FIELD_DEGREES = 60

log = logging.getLogger(__name__)


@dataclass
class SourceFrame:
    image: Path  # VIDEO/NAME for a frame of a video.
    camera: Camera  # Its size may be left to the image.
    labels: Cuboids
    ignore: np.ndarray  # [K, 4]
    ignore_classes: np.ndarray  # [K] what each region holds, or ANY_CLASS
    t: float | None = None
    world_from_camera: np.ndarray | None = None
    boxes: Boxes = field(default_factory=Boxes.empty)
    label_boxes: np.ndarray | None = None  # [N, 4] the source's own box for each label, or NaN


@dataclass
class SourceSequence:
    name: str
    split: str
    frames: Iterable[SourceFrame]
    alias: str = ""  # What the source calls it, if that is not unique.
    # What to store for each of these frames: the file itself, or pixels. None if it cannot be decoded.
    pixels: Callable[[list[Path]], Iterator[np.ndarray | Path | None]] = iter


@dataclass
class Source:
    sequences: Iterable[SourceSequence]  # May be lazy, so that one sequence is in memory at a time.
    classes: dict[str, ObjectClass] = field(default_factory=dict)  # Those that the source describes.
    lookalikes: dict[str, str] = field(default_factory=dict)  # The key is no negative example of the value.
    unique_images: bool = False  # Whether an image can be named without its sequence.
    footage: bool = False  # Clips, which are opened only if they are wanted.
    negatives: bool = False  # Whether it is of use even if it shows no object.


class Lens:
    """The camera of images that bring no calibration: the user's, or else an assumed one."""

    def __init__(self, given: Camera | None) -> None:
        self._given = given
        if given is None:
            log.warning(
                "Without camera=, a lens %d degrees wide is assumed: attitudes and depths will be off",
                ASSUMED_FIELD_DEGREES,
            )

    def camera(self, path: Path, image: np.ndarray | None = None) -> Camera:
        height, width = (read_image(path) if image is None else image).shape[:2]
        if self._given is None:
            focal = float(max(width, height) / 2 / np.tan(np.radians(ASSUMED_FIELD_DEGREES / 2)))
            return Camera(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2)
        own_width, own_height = self._given.width or width, self._given.height or height
        if abs(own_width / own_height * height / width - 1) > 0.01:
            raise InputError(
                f"{path} is {width}x{height} but camera= is for {own_width}x{own_height}: "
                "export the images without cropping, padding or stretching"
            )
        return self._given.resized(width, height)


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
    return None if is_blank(path) else open_table(path, WHITESPACE)


def split_named(folder_name: str) -> str | None:
    """The split of a folder called train_pbr, valid or the like."""
    return next((split for split in ("train", "val", "test") if folder_name.lower().startswith(split)), None)
