"""Writes a dataset frame by frame."""

import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from bbtrain.datasets.dataset import INDEX, VERSION, FrameRows, Regions, stays_inside
from bbtrain.formats.calibrations import write_camera_info
from bbtrain.formats.own_tables import Boxes
from bbtrain.formats.text_file import write_yaml
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.geometry.rigid import quaternion_of
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.records import Records, RecordWriter

JPEG_QUALITY = 95


class SequenceWriter:
    def __init__(self, folder: Path, files: ExitStack) -> None:
        self.folder = folder
        self.frame_count = 0
        self.rows: Counter[str] = Counter()  # By table.
        self._files = files
        self._tables: dict[str, RecordWriter] = {}
        self._write("frames.csv", FrameRows.empty())
        self._write("labels.csv", Cuboids.empty())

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
        pose = np.full((4, 4), np.nan) if world_from_camera is None else world_from_camera
        frame = FrameRows.filled(
            1, image=image_name, t=t, position=pose[:3, 3], quaternion=quaternion_of(pose)
        )
        self._write("frames.csv", frame)
        if labels:
            repeated = frame[[0] * len(labels)]
            self._write("labels.csv", replace(labels, image=repeated.image, t=repeated.t))
        if len(regions := np.reshape([] if ignore is None else ignore, (-1, 4))):
            self._write("ignore.csv", Regions.filled(len(regions), image=image_name, box=regions))
        if boxes:
            self._write("boxes.csv", replace(boxes, image=frame.image.repeat(len(boxes))))
        self.frame_count += 1

    def _write(self, table: str, rows: Records) -> None:
        if table not in self._tables:
            writer = RecordWriter(self.folder / table, type(rows), without=("sigma", "trust"))
            self._tables[table] = self._files.enter_context(writer)
        self._tables[table].write(rows)
        self.rows[table] += len(rows)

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
        self._rows: dict[str, dict[str, int]] = {}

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
        if sequence.frame_count:
            self.splits.setdefault(split, []).append(name)
            self._rows[name] = {
                table: sequence.rows[table] for table in ("labels.csv", "boxes.csv") if sequence.rows[table]
            }
        else:
            shutil.rmtree(folder)

    def finish(self) -> None:
        classes = {
            name: {"symmetry": kind.symmetry, "motion": kind.motion} for name, kind in self.classes.items()
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        index = {"version": VERSION, "classes": classes, "splits": self.splits, "rows": self._rows}
        write_yaml(self.folder / INDEX, index)
