"""Videos and folders of images, each with a table of 2D boxes."""

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath

import numpy as np

from bbtrain.datasets.importers.clips import TABLE, Clip, find_clips
from bbtrain.datasets.importers.source import Lens, Source, SourceFrame, SourceSequence
from bbtrain.formats.clip_boxes import ClipBoxes, read_clip_boxes
from bbtrain.formats.frames import open_frames
from bbtrain.formats.own_tables import Boxes
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.frames import FrameSource, ImageFolder

TIME_TOLERANCE = 1 / 3  # Of the step between frames: enough for times that were rounded.


@dataclass(frozen=True)
class VideoSettings:
    boxes: Path | None = None
    class_name: str | None = None
    first_frame: int | None = None
    unlisted: str | None = None  # What a frame without a row is: empty, or skip.
    negatives: bool = False
    timestamps: Path | None = None
    fps: float | None = None


def open_video(source: Path, camera: Camera | None, settings: VideoSettings) -> Source:
    """Open a clip, or a folder of clips."""
    clips = find_clips(source)
    if len(clips) > 1 and (single := settings.boxes or settings.timestamps):
        raise InputError(f"{single} is for one clip, but {source} holds {len(clips)}: give source= that clip")
    lens, name = Lens(camera), settings.class_name
    readers = (_Reader(clip, lens, settings) for clip in clips)
    sequences = (SourceSequence(r.clip.name, r.clip.split, r.frames(), pixels=r.pixels) for r in readers)
    return Source(sequences, {name: ObjectClass(name)} if name else {}, footage=True, negatives=True)


@dataclass
class _Reader:
    clip: Clip
    lens: Lens
    settings: VideoSettings

    @cached_property
    def source(self) -> FrameSource:
        return open_frames(self.clip.path, self.settings.timestamps, self.settings.fps)

    def frames(self) -> Iterator[SourceFrame]:
        folder = self.source if isinstance(self.source, ImageFolder) else None
        rows = self._rows(("image", "frame", "t") if folder else ("frame", "t", "image"))
        times = self.source.times()
        names = folder.names if folder else [f"{index:06d}.jpg" for index in range(len(times))]
        places = self._places(rows, names, times) if rows else np.empty(0, dtype=int)
        boxes, ignored = (rows.boxes, rows.ignored) if rows else (Boxes.empty(), np.empty(0, dtype=bool))
        listed = np.unique(places)
        if (
            rows
            and not folder
            and not self.settings.unlisted
            and len(listed) > 2
            and min(np.diff(listed)) > 1
        ):
            raise InputError(
                f"{rows.path} lists no two frames in a row, as if only key frames were labelled: "
                "give unlisted=skip to leave the others out, or unlisted=empty if they show no object"
            )
        order = np.flatnonzero(~np.isnan(boxes.box[:, 0]))
        order = order[np.argsort(places[order], kind="stable")]
        by_frame = np.split(order, np.searchsorted(places[order], np.arange(1, len(names))))
        camera = None if folder else self.lens.camera(self.clip.path, self._first_image())
        no_labels = Cuboids.empty()
        for index in listed if len(listed) and self.settings.unlisted == "skip" else range(len(names)):
            image, own = self.source.path / names[index], by_frame[index]
            regions = boxes[own[ignored[own]]]
            yield SourceFrame(
                image,
                camera or self.lens.camera(image),
                no_labels,
                regions.box,
                regions.classes,
                t=times[index],
                boxes=boxes[own[~ignored[own]]],
            )

    def pixels(self, images: list[Path]) -> Iterator[np.ndarray | Path | None]:
        if isinstance(self.source, ImageFolder):
            return iter(images)
        wanted = {int(image.stem) for image in images}
        return (frame.image for frame in self.source.select(wanted.__contains__))

    def _first_image(self) -> np.ndarray | None:
        return next((frame.image for frame in self.source if frame.image is not None), None)

    def _rows(self, keys: tuple[str, ...]) -> ClipBoxes | None:
        if (path := self.settings.boxes or self.clip.table()) is None:
            if self.settings.negatives:
                return None
            raise InputError(
                f"{self.clip.path} has no {TABLE} or {self.clip.path.stem}.csv beside it: "
                "give boxes=, or negatives=true if it shows no object"
            )
        rows = read_clip_boxes(path, keys)
        boxes, name = rows.boxes, self.settings.class_name
        unnamed = (boxes.classes == "") & ~np.isnan(boxes.box[:, 0]) & ~rows.ignored
        rows.refuse(unnamed & (not name), "the box has no class: give class_name=, or a column class")
        boxes.classes = np.where(unnamed, unicodedata.normalize("NFC", name or ""), boxes.classes)
        return rows

    def _places(self, rows: ClipBoxes, names: list[str], times: np.ndarray) -> np.ndarray:
        """The index of each row's frame."""
        if not len(rows.keys):
            return np.empty(0, dtype=int)
        if rows.key == "image":
            return self._by_name(rows, names)
        rows.refuse(~np.isfinite(rows.keys), f"{rows.key} is empty: fill it in, or remove the row")
        return self._by_time(rows, times) if rows.key == "t" else self._by_number(rows, len(names))

    def _by_name(self, rows: ClipBoxes, names: list[str]) -> np.ndarray:
        index = {_plain(Path(name).stem): i for i, name in enumerate(names)}
        index |= {_plain(name): i for i, name in enumerate(names)}
        places = np.array([index.get(_plain(PureWindowsPath(name).name), -1) for name in rows.keys])
        absent = str(rows.keys[places.argmin()])
        rows.refuse(
            places < 0, f"{self.clip.path} has no image {absent!r}: correct the name, or remove the row"
        )
        return places

    def _by_time(self, rows: ClipBoxes, times: np.ndarray) -> np.ndarray:
        if not self.source.timed:
            raise InputError(f"{rows.path} gives times, but {self.clip.path} has none: give fps=")
        places = np.searchsorted((times[1:] + times[:-1]) / 2, rows.keys)
        step = np.median(np.diff(times)) if len(times) > 1 else 1.0
        rows.refuse(
            abs(times[places] - rows.keys) > TIME_TOLERANCE * step,
            f"no frame has this time: give seconds, from {times[0]:g} to {times[-1]:g}, or a column frame",
        )
        return places

    def _by_number(self, rows: ClipBoxes, count: int) -> np.ndarray:
        numbers = rows.keys
        rows.refuse(numbers != numbers.round(), "frame must be a whole number: head times with t")
        shown = 0 if numbers.min() <= 0 else 1 if numbers.max() >= count else None
        first = next((n for n in (self.settings.first_frame, rows.first_frame, shown) if n is not None), None)
        if first is None:
            raise InputError(
                f"{rows.path} may count its frames from 0 or from 1: give first_frame=0 or first_frame=1"
            )
        rows.refuse(
            (numbers < first) | (numbers >= first + count),
            f"{self.clip.path} has frames {first} to {first + count - 1} only: "
            "check first_frame=, and that the table is this clip's",
        )
        return numbers.astype(int) - first


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name)
