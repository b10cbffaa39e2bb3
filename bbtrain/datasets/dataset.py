"""A dataset on disk. Sequences are read on first use and held as arrays, which worker processes share."""

import hashlib
import unicodedata
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from bbtrain.formats.box_table import BOX, Boxes, read_boxes
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.geometry.rigid import pose_from
from bbtrain.runtime.io.camera_info import read_camera_info
from bbtrain.runtime.io.columns import Columns
from bbtrain.runtime.io.cuboid_table import POSITION, QUATERNION, Cuboids, read_cuboids
from bbtrain.runtime.io.frames import read_image
from bbtrain.runtime.io.yaml_file import check_version, numbers_in, read_yaml

VERSION = 1
INDEX = "dataset.yaml"


def stays_inside(name: str) -> bool:
    """Whether a name from a file, joined to a folder, is still in that folder."""
    path = PurePosixPath(name.replace("\\", "/"))
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts and "\0" not in name


class Sequence:
    """Frames from one camera, in the order of frames.csv."""

    def __init__(self, folder: Path, name: str, class_names: tuple[str, ...]) -> None:
        self.folder, self.name = folder, name
        self._class_names = class_names

    def __len__(self) -> int:
        return len(self.images)

    @cached_property
    def camera(self) -> Camera:
        return read_camera_info(self.folder / "camera.yaml")

    @property
    def images(self) -> np.ndarray:
        return self._frames[0]

    @property
    def times(self) -> np.ndarray:
        return self._frames[1]

    @property
    def world_from_camera(self) -> np.ndarray:
        return self._frames[2]

    @property
    def labels(self) -> Cuboids:
        """Sorted by frame."""
        return self._labels[0]

    @property
    def label_frames(self) -> np.ndarray:
        return self._labels[1]

    @property
    def boxes(self) -> Boxes:
        """Objects that have a rectangle and no cuboid, sorted by frame."""
        return self._boxes[0]

    @property
    def box_frames(self) -> np.ndarray:
        return self._boxes[1]

    @property
    def ignore_boxes(self) -> np.ndarray:
        """[K, 4] left, top, right, bottom, sorted by frame."""
        return self._ignored[0]

    def labels_in(self, frame: int) -> Cuboids:
        return self.labels[slice(*np.searchsorted(self.label_frames, [frame, frame + 1]))]

    def boxes_in(self, frame: int) -> Boxes:
        return self.boxes[slice(*np.searchsorted(self.box_frames, [frame, frame + 1]))]

    def ignore_in(self, frame: int) -> np.ndarray:
        boxes, frames = self._ignored
        return boxes[slice(*np.searchsorted(frames, [frame, frame + 1]))]

    def image_path(self, frame: int) -> Path:
        name = str(self.images[frame])
        if not stays_inside(name):
            raise InputError(f"{self.folder / 'frames.csv'}: {name} must be the name of a file in images/")
        return self.folder / "images" / name

    def read_image(self, frame: int) -> np.ndarray:
        image = read_image(self.image_path(frame))
        height, width = image.shape[:2]
        if self.camera.width is not None and (width, height) != self.camera.size:
            raise InputError(
                f"{self.image_path(frame)} is {width}x{height} but camera.yaml is for "
                f"{self.camera.width}x{self.camera.height}: store images at their calibrated size"
            )
        return image

    @cached_property
    def _frames(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        numbers = ("t", *POSITION, *QUATERNION)
        table = Columns(self.folder / "frames.csv", numbers=numbers, texts=("image",), required=("image",))
        images, quaternions = table.text("image"), table.numbers(*QUATERNION)
        table.refuse(images == "", "the image has no name: give it, or remove the row")
        repeated = np.ones(len(images), dtype=bool)
        repeated[np.unique(images, return_index=True)[1]] = False
        table.refuse(repeated, "this image is listed twice: remove one row")
        table.refuse(np.isinf(table.numbers(*numbers)), "a number is infinite: correct it or leave it empty")
        wrong_length = abs(np.linalg.norm(quaternions, axis=1) - 1) > 0.1
        table.refuse(wrong_length, "qx, qy, qz, qw is no unit quaternion: leave an unknown pose empty")
        return images, table.number("t"), pose_from(table.numbers(*POSITION), quaternions)

    @cached_property
    def _labels(self) -> tuple[Cuboids, np.ndarray]:
        path = self.folder / "labels.csv"
        labels = read_cuboids(path, required=("image", "class"))
        self._check_classes(labels.classes, path)
        frames = self._frames_of(labels.image, path)
        labels.t = np.where(np.isnan(labels.t), self.times[frames], labels.t)
        if (np.diff(frames) < 0).any():
            order = np.argsort(frames, kind="stable")
            labels, frames = labels[order], frames[order]
        return labels, frames

    @cached_property
    def _boxes(self) -> tuple[Boxes, np.ndarray]:
        path = self.folder / "boxes.csv"
        if not path.exists():
            return Boxes.empty(), np.empty(0, dtype=np.int64)
        boxes = read_boxes(path)
        self._check_classes(boxes.classes, path)
        frames = self._frames_of(boxes.image, path)
        order = np.argsort(frames, kind="stable")
        return boxes[order], frames[order]

    @cached_property
    def _ignored(self) -> tuple[np.ndarray, np.ndarray]:
        path = self.folder / "ignore.csv"
        if not path.exists():
            return np.empty((0, 4)), np.empty(0, dtype=np.int64)
        table = Columns(path, numbers=BOX, texts=("image",), required=("image", *BOX))
        boxes, frames = table.numbers(*BOX), self._frames_of(table.text("image"), path)
        table.refuse(~(boxes[:, :2] <= boxes[:, 2:]), "a region needs left <= right and top <= bottom")
        order = np.argsort(frames, kind="stable")
        return boxes[order], frames[order]

    def _check_classes(self, names: np.ndarray, path: Path) -> None:
        if len(unknown := np.setdiff1d(names, self._class_names)):
            raise InputError(
                f"{path}: the class {str(unknown[0])!r} is not in {INDEX}: add it, or correct it"
            )

    def _frames_of(self, names: np.ndarray, path: Path) -> np.ndarray:
        order = np.argsort(self.images)
        listed = self.images[order]
        places = np.searchsorted(listed, names)
        if (absent := np.append(listed, "/")[places] != names).any():
            name = str(names[absent.argmax()])
            raise InputError(
                f"{path}: the image {name!r} is not in frames.csv: add it there, or remove its rows"
            )
        return order[places]


class Dataset:
    def __init__(self, root: Path, classes: dict[str, ObjectClass], splits: dict[str, list[str]]) -> None:
        self.root, self.classes, self.splits = root, classes, splits
        self._sequences: dict[str, Sequence] = {}

    @classmethod
    def open(cls, path: Path | str) -> "Dataset":
        """Open a dataset's folder, or its dataset.yaml."""
        path = Path(path)
        index = path if path.name == INDEX else path / INDEX
        if not index.is_file():
            problem = f"has no {INDEX}" if path.is_dir() else "is not a folder"
            raise InputError(f"{path} {problem}: give a dataset made by `bbtrain label` or `bbtrain import`")
        data = read_yaml(index)
        check_version(data, VERSION, index)
        return cls(index.parent, _classes(data.get("classes"), index), _splits(data.get("splits"), index))

    @property
    def sequence_names(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.splits.values() for name in names))

    def sequence(self, name: str) -> Sequence:
        if name not in self._sequences:
            if not stays_inside(name) or not (self.root / name).is_dir():
                raise InputError(f"{self.root} has no sequence folder {name}: restore it, or correct {INDEX}")
            self._sequences[name] = Sequence(self.root / name, name, tuple(self.classes))
        return self._sequences[name]

    def split(self, name: str) -> list[Sequence]:
        if name not in self.splits:
            raise InputError(f"{self.root} has no split {name}: its splits are {', '.join(self.splits)}")
        return [self.sequence(sequence) for sequence in self.splits[name]]

    def fingerprint(self) -> str:
        """A hash of the index, the cameras and the tables. Pixels are not read."""
        digest = hashlib.sha256((self.root / INDEX).read_bytes())
        for name in self.sequence_names:
            for table in ("camera.yaml", "frames.csv", "labels.csv", "ignore.csv", "boxes.csv"):
                if (path := self.sequence(name).folder / table).is_file():
                    with path.open("rb") as file:
                        digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()[:16]


def _classes(listed: Any, index: Path) -> dict[str, ObjectClass]:
    if not isinstance(listed, dict) or not all(isinstance(entry or {}, dict) for entry in listed.values()):
        raise InputError(
            f"{index}: classes must be like `classes: {{quad: {{symmetry: 2, motion: multicopter}}}}`"
        )
    classes = {}
    for name, entry in listed.items():
        entry = entry or {}
        if unknown := set(map(str, entry)) - {"symmetry", "motion"}:
            raise InputError(f"{index}: the class {name} has symmetry and motion, not {min(unknown)}")
        symmetry = numbers_in(entry.get("symmetry", 1), f"{index}: the symmetry of {name}", 1)[0]
        try:
            whole: Any = int(symmetry) if symmetry in range(100) else float(symmetry)
            motion: Any = str(entry.get("motion", "generic")).lower()
            composed = unicodedata.normalize("NFC", str(name))  # As the tables' names are.
            classes[composed] = ObjectClass(composed, whole, motion)
        except InputError as error:
            raise InputError(f"{index}: {error}") from None
    return classes


def _splits(listed: Any, index: Path) -> dict[str, list[str]]:
    if not isinstance(listed, dict) or not all(isinstance(names or [], list) for names in listed.values()):
        raise InputError(
            f"{index}: splits must be like `splits: {{train: [flight1, flight2], test: [flight3]}}`"
        )
    splits = {str(split): [str(name) for name in names or []] for split, names in listed.items()}
    if leaked := set(splits.get("test", ())) & {*splits.get("train", ()), *splits.get("val", ())}:
        raise InputError(f"{index}: {min(leaked)} is both tested on and trained on: keep it in one split")
    return splits
