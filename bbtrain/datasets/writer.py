"""Writes a dataset frame by frame, holding few of them in memory."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from bbtrain.datasets.dataset import INDEX, VERSION, stays_inside
from bbtrain.formats.box_table import BOX, Boxes, BoxWriter
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.geometry.rigid import quaternion_of
from bbtrain.runtime.io.camera_info import write_camera_info
from bbtrain.runtime.io.columns import EXACT, PIXELS, TEXT, ColumnWriter, split_columns
from bbtrain.runtime.io.cuboid_table import POSITION, QUATERNION, Cuboids, CuboidWriter
from bbtrain.runtime.io.yaml_file import write_yaml

JPEG_QUALITY = 95
_FRAMES_AT_ONCE = 256


class SequenceWriter:
    def __init__(self, folder: Path, files: ExitStack) -> None:
        self.folder = folder
        self.frame_count = self.label_count = 0
        self._files = files
        formats = {"image": TEXT, "t": EXACT, **dict.fromkeys(POSITION + QUATERNION, "%.9f")}
        self._frames = files.enter_context(ColumnWriter(folder / "frames.csv", formats))
        self._labels = files.enter_context(CuboidWriter(folder / "labels.csv", with_sigma=False))
        self._ignore: ColumnWriter | None = None
        self._boxes: BoxWriter | None = None
        self._waiting: list[tuple[str, float, np.ndarray, Cuboids, np.ndarray, Boxes | None]] = []

    def add_frame(
        self,
        image_name: str,
        image: np.ndarray | Path | bytes,
        t: float | None = None,
        world_from_camera: np.ndarray | None = None,
        labels: Cuboids | None = None,
        ignore: np.ndarray | None = None,
        boxes: Boxes | None = None,
    ) -> None:
        """Store pixels, a copy of a file, or encoded bytes. Labels and boxes take the frame's name."""
        self._store(image_name := image_name.strip(), image)
        labels = Cuboids.empty() if labels is None else labels
        pose = np.full((4, 4), np.nan) if world_from_camera is None else world_from_camera
        regions = np.reshape([] if ignore is None else ignore, (-1, 4))
        self._waiting.append((image_name, np.nan if t is None else float(t), pose, labels, regions, boxes))
        self.frame_count += 1
        self.label_count += len(labels)
        if len(self._waiting) == _FRAMES_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        *columns, labels, regions, boxes = zip(*self._waiting, strict=True)
        names, times, poses = map(np.array, columns)
        self._waiting = []
        pose_columns = split_columns(
            POSITION + QUATERNION, np.hstack([poses[:, :3, 3], quaternion_of(poses)])
        )
        self._frames.write_columns({"image": names, "t": times, **pose_columns})
        counts = [len(part) for part in labels]
        self._labels.write(
            replace(Cuboids.concatenate(labels), image=names.repeat(counts), t=times.repeat(counts))
        )
        if any(counts := [len(part) for part in regions]):
            if self._ignore is None:
                formats = {"image": TEXT, **dict.fromkeys(BOX, PIXELS)}
                self._ignore = self._files.enter_context(ColumnWriter(self.folder / "ignore.csv", formats))
            self._ignore.write_columns(
                {"image": names.repeat(counts), **split_columns(BOX, np.vstack(regions))}
            )
        if any(counts := [len(part or ()) for part in boxes]):
            if self._boxes is None:
                self._boxes = self._files.enter_context(BoxWriter(self.folder / "boxes.csv"))
            self._boxes.write(replace(Boxes.concatenate(filter(None, boxes)), image=names.repeat(counts)))

    def _store(self, name: str, image: np.ndarray | Path | bytes) -> None:
        path = self.folder / "images" / name
        if not stays_inside(name) or path.exists():
            raise InputError(
                f"{self.folder.name}: two frames are named {name}, or it is no file name: rename it"
            )
        if isinstance(image, Path):
            shutil.copyfile(image, path)
        elif isinstance(image, bytes):
            path.write_bytes(image)
        else:
            options = (
                [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY] if path.suffix.lower() in (".jpg", ".jpeg") else []
            )
            path.write_bytes(cv2.imencode(path.suffix, image, options)[1].tobytes())


class DatasetWriter:
    """The folder is a dataset only once `finish` has written its index."""

    def __init__(self, folder: Path) -> None:
        self.folder = Path(folder)
        self.classes: dict[str, ObjectClass] = {}
        self.splits: dict[str, list[str]] = {}

    def add_class(self, object_class: ObjectClass) -> None:
        if self.classes.setdefault(object_class.name, object_class) != object_class:
            raise InputError(
                f"the class {object_class.name} is given two symmetries or motions: make them agree"
            )

    @contextmanager
    def sequence(self, name: str, camera: Camera, split: str = "train") -> Iterator[SequenceWriter]:
        """A sequence that gets no frame is not kept."""
        if not stays_inside(name) or (self.folder / name).exists():
            raise InputError(f"two sequences are named {name}, or it is no folder name: rename it")
        folder = self.folder / name
        (folder / "images").mkdir(parents=True)
        write_camera_info(folder / "camera.yaml", camera)
        with ExitStack() as files:
            sequence = SequenceWriter(folder, files)
            yield sequence
            sequence.flush()
        if sequence.frame_count:
            self.splits.setdefault(split, []).append(name)
        else:
            shutil.rmtree(folder)

    def finish(self) -> None:
        classes = {
            name: {"symmetry": kind.symmetry, "motion": kind.motion} for name, kind in self.classes.items()
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        write_yaml(self.folder / INDEX, {"version": VERSION, "classes": classes, "splits": self.splits})
