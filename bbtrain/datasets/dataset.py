"""A dataset on disk. Sequences are read on first use and held as arrays, which worker processes share."""

import hashlib
import logging
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, TypeVar

import numpy as np

from bbtrain.formats.columns import read_records
from bbtrain.formats.own_tables import BOX, Boxes, read_boxes, read_cuboids
from bbtrain.formats.text_file import read_yaml
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass, flat_cuboids
from bbtrain.runtime.geometry.rigid import pose_from
from bbtrain.runtime.io.camera_info import camera_from_info
from bbtrain.runtime.io.columns import EXACT, PIXELS
from bbtrain.runtime.io.cuboid_table import POSITION, QUATERNION, Cuboids
from bbtrain.runtime.io.frames import read_image
from bbtrain.runtime.io.records import Records, Stored, Text
from bbtrain.runtime.io.yaml_file import check_version, numbers_in

VERSION = 1
INDEX = "dataset.yaml"

log = logging.getLogger(__name__)


@dataclass(eq=False)
class FrameRows(Records):
    """frames.csv. The pose is world_from_camera."""

    image: Text
    t: Annotated[np.ndarray, Stored(EXACT)]
    position: Annotated[np.ndarray, Stored("%.9f", POSITION, (3,))]
    quaternion: Annotated[np.ndarray, Stored("%.9f", QUATERNION, (4,))]


@dataclass(eq=False)
class Regions(Records):
    """ignore.csv: rectangles that are neither object nor background."""

    image: Text
    box: Annotated[np.ndarray, Stored(PIXELS, BOX, (4,))]


PerImage = TypeVar("PerImage", Cuboids, Boxes, Regions)


def stays_inside(name: str) -> bool:
    """Whether a name from a file, joined to a folder, is still in that folder."""
    path = PurePosixPath(name.replace("\\", "/"))
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts and "\0" not in name


class Sequence:
    """Frames from one camera, in the order of frames.csv."""

    def __init__(self, folder: Path, name: str, class_names: tuple[str, ...], rows: Any = None) -> None:
        self.folder, self.name = folder, name
        self._class_names = class_names
        self._written_rows = rows if isinstance(rows, dict) else {}  # By table.

    def __len__(self) -> int:
        return len(self.images)

    @cached_property
    def camera(self) -> Camera:
        path = self.folder / "camera.yaml"
        return camera_from_info(read_yaml(path), path)

    @property
    def images(self) -> np.ndarray:
        return self._frames.image

    @property
    def times(self) -> np.ndarray:
        return self._frames.t

    @cached_property
    def world_from_camera(self) -> np.ndarray:
        return pose_from(self._frames.position, self._frames.quaternion)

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
        return self._ignored[0].box

    def labels_in(self, frame: int) -> Cuboids:
        return self.labels[slice(*np.searchsorted(self.label_frames, [frame, frame + 1]))]

    def boxes_in(self, frame: int) -> Boxes:
        return self.boxes[slice(*np.searchsorted(self.box_frames, [frame, frame + 1]))]

    def outlines_in(self, frame: int) -> np.ndarray:
        """The labels' corners [n, 8, 2]. One that has none takes the box of its track, as a flat cuboid."""
        labels, boxes = self.labels_in(frame), self.boxes_in(frame)
        corners, bare = labels.corners.copy(), np.isnan(labels.corners).all(axis=(1, 2)) & (labels.track >= 0)
        rows, columns = np.nonzero(bare[:, None] & (labels.track[:, None] == boxes.track))
        corners[rows] = flat_cuboids(boxes.box[columns])
        return corners

    def ignore_in(self, frame: int) -> np.ndarray:
        return self.ignore_boxes[slice(*np.searchsorted(self._ignored[1], [frame, frame + 1]))]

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
    def _frames(self) -> FrameRows:
        frames, table = read_records(self.folder / "frames.csv", FrameRows, required=("image",))
        table.refuse(frames.image == "", "the image has no name: give it, or remove the row")
        repeated = np.ones(len(frames), dtype=bool)
        repeated[np.unique(frames.image, return_index=True)[1]] = False
        table.refuse(repeated, "this image is listed twice: remove one row")
        numbers = np.column_stack([frames.t, frames.position, frames.quaternion])
        table.refuse(np.isinf(numbers), "a number is infinite: correct it or leave it empty")
        wrong_length = abs(np.linalg.norm(frames.quaternion, axis=1) - 1) > 0.1
        table.refuse(wrong_length, "qx, qy, qz, qw is no unit quaternion: leave an unknown pose empty")
        return frames

    @cached_property
    def _labels(self) -> tuple[Cuboids, np.ndarray]:
        path = self.folder / "labels.csv"
        labels, frames = self._by_frame(read_cuboids(path, required=("image", "class")), path)
        labels.t = np.where(np.isnan(labels.t), self.times[frames], labels.t)
        return labels, frames

    @cached_property
    def _boxes(self) -> tuple[Boxes, np.ndarray]:
        path = self.folder / "boxes.csv"
        return self._by_frame(read_boxes(path) if path.exists() else Boxes.empty(), path)

    @cached_property
    def _ignored(self) -> tuple[Regions, np.ndarray]:
        path, regions = self.folder / "ignore.csv", Regions.empty()
        if path.exists():
            regions, table = read_records(path, Regions, required=("image", *BOX))
            ordered = regions.box[:, :2] <= regions.box[:, 2:]
            table.refuse(~ordered, "a region needs left <= right and top <= bottom")
        return self._by_frame(regions, path)

    def _by_frame(self, rows: PerImage, path: Path) -> tuple[PerImage, np.ndarray]:
        """The rows sorted by frame, and the frame of each."""
        if unknown := set(map(str, np.unique(getattr(rows, "classes", [])))) - set(self._class_names):
            raise InputError(f"{path}: the class {min(unknown)!r} is not in {INDEX}: add it, or correct it")
        index = {name: frame for frame, name in enumerate(self.images.tolist())} if len(rows) else {}
        try:
            frames = np.array([index[name] for name in rows.image.tolist()], dtype=np.int64)
        except KeyError as name:
            raise InputError(
                f"{path}: the image {name} is not in frames.csv: add it there, or remove its rows"
            ) from None
        written, bare = self._written_rows.get(path.name), len(self) - 1 - frames.max(initial=-1)
        if isinstance(written, int) and len(rows) < written and bare:
            log.warning(
                "%s has %d of its %d rows and may be cut short, so the last %d frames count as showing no "
                "object: restore it, or correct `rows` in %s",
                *(path, len(rows), written, bare, INDEX),
            )
        order = np.argsort(frames, kind="stable")
        return rows[order], frames[order]


class Dataset:
    def __init__(
        self, root: Path, classes: dict[str, ObjectClass], splits: dict[str, list[str]], rows: Any = None
    ) -> None:
        self.root, self.classes, self.splits = root, classes, splits
        self._rows = rows if isinstance(rows, dict) else {}  # By sequence.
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
        classes, splits = _classes(data.get("classes"), index), _splits(data.get("splits"), index)
        return cls(index.parent, classes, splits, data.get("rows"))

    @property
    def sequence_names(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.splits.values() for name in names))

    def sequence(self, name: str) -> Sequence:
        if name not in self._sequences:
            if not stays_inside(name) or not (self.root / name).is_dir():
                raise InputError(f"{self.root} has no sequence folder {name}: restore it, or correct {INDEX}")
            self._sequences[name] = Sequence(
                self.root / name, name, tuple(self.classes), self._rows.get(name)
            )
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


Paths = str | Path | Iterable[str | Path]


def open_datasets(data: Paths) -> list[Dataset]:
    return [Dataset.open(path) for path in ([data] if isinstance(data, str | Path) else data)]
