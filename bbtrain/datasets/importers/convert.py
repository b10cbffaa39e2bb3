"""From an importer's frames to a dataset: classes, splits, and one sequence for each camera."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from bbtrain.datasets.importers.plausibility import LabelCheck
from bbtrain.datasets.importers.selection import Selection
from bbtrain.datasets.importers.source import ANY_CLASS, Source, SourceFrame, SourceSequence
from bbtrain.datasets.writer import DatasetWriter, SequenceWriter
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass, bounding_boxes
from bbtrain.runtime.io.frames import read_image

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choices:
    classes: Mapping[str, str] | None = None  # The source's classes to keep, each with its new name.
    splits: Mapping[str, Sequence[str]] = field(default_factory=dict)  # Entries of a Selection, by split.
    exclude: Sequence[str] = ()
    symmetry: int | Mapping[str, int] | None = None
    motion: str | Mapping[str, str] | None = None
    every: int = 1  # One frame in so many of each sequence is kept.


@dataclass
class Tally:
    frames: Counter[str] = field(default_factory=Counter)  # By split.
    labels: Counter[str] = field(default_factory=Counter)  # By class.
    boxes: Counter[str] = field(default_factory=Counter)  # By class.
    ignored: int = 0


def convert(source: Source, folder: Path, choices: Choices) -> Tally:
    if choices.every < 1:
        raise InputError("every= keeps one frame in so many: give 1 or more")
    return _Conversion(source, folder, choices).run()


class _Conversion:
    def __init__(self, source: Source, folder: Path, choices: Choices) -> None:
        self.source, self.choices = source, choices
        self.writer, self.tally = DatasetWriter(folder), Tally()
        self.exclude = Selection("exclude", choices.exclude)
        self.splits = {split: Selection(split, entries) for split, entries in choices.splits.items()}
        self.seen_classes = set(source.classes if source.negatives else ())
        self.lost: Counter[str] = Counter()  # By what went wrong.
        self.check = LabelCheck()

    def run(self) -> Tally:
        for sequence in self.source.sequences:
            self._add_sequence(sequence)
        for selection in (self.exclude, *self.splits.values()):
            selection.check_all_used()
        if not self.tally.frames:
            raise InputError("no frame is left to import: check source= and exclude=")
        for problem, count in self.lost.items():
            log.warning("%d %s", count, problem)
        self.check.warn()
        self._add_classes()
        self.writer.finish()
        return self.tally

    def _add_sequence(self, sequence: SourceSequence) -> None:
        if self.source.footage and self._split_of(sequence) is None:
            return
        groups: dict[str, dict[Camera, list[SourceFrame]]] = defaultdict(lambda: defaultdict(list))
        for index, frame in enumerate(_progress(sequence.frames, sequence)):
            if (split := self._split_of(sequence, frame)) is not None and index % self.choices.every == 0:
                groups[split][_camera_of(frame)].append(frame)
        for split, by_camera in groups.items():
            for number, (camera, frames) in enumerate(by_camera.items(), start=1):
                name = sequence.name + (f"_{split}" if len(groups) > 1 else "")
                with self.writer.sequence(
                    name + (f"_{number}" if len(by_camera) > 1 else ""), camera, split
                ) as out:
                    self._add_frames(out, sequence, frames, camera)
                self.tally.frames[split] += out.frame_count

    def _add_frames(
        self, out: SequenceWriter, sequence: SourceSequence, frames: list[SourceFrame], camera: Camera
    ) -> None:
        images = sequence.pixels([frame.image for frame in frames])
        for frame, image in zip(_progress(frames, sequence), images, strict=False):
            if image is None:
                self.lost[f"frames of {sequence.name} cannot be decoded, and were left out"] += 1
                continue
            frame = self._with_chosen_classes(frame, camera)
            self.check.add(frame, camera)
            shown = _has_area(_clipped(frame.boxes.box, camera))
            if not shown.all():
                problem = "cover no part of their image, and were left out: check that they are for this size"
                self.lost[f"boxes of {sequence.name} {problem}"] += int((~shown).sum())
            pose, boxes = frame.world_from_camera, frame.boxes[shown]
            out.add_frame(frame.image.name, image, frame.t, pose, frame.labels, frame.ignore, boxes)
            self.tally.labels.update(frame.labels.classes.tolist())
            self.tally.boxes.update(boxes.classes.tolist())
            self.tally.ignored += len(frame.ignore)

    def _split_of(self, sequence: SourceSequence, frame: SourceFrame | None = None) -> str | None:
        """None for a frame, or a whole sequence, that is left out."""
        owners = [name for name in (sequence.name, sequence.alias) if name]
        images = [frame.image.name, frame.image.stem] if frame else []
        names = owners + [f"{owner}/{image}" for owner in owners for image in images]
        names += images if self.source.unique_images else []
        named = [split for split, selection in self.splits.items() if selection.names_any(names)]
        if self.exclude.names_any(names):
            return None
        if len(named) > 1:
            twice = frame.image if frame else sequence.name
            raise InputError(f"{twice} is named by both {named[0]}= and {named[1]}=: keep it in one")
        return named[0] if named else sequence.split

    def _with_chosen_classes(self, frame: SourceFrame, camera: Camera) -> SourceFrame:
        """Classes that are not chosen become background, unless they look like one that is."""
        labels, boxes = frame.labels, frame.boxes
        for classes in (labels.classes, boxes.classes, frame.ignore_classes):
            self.seen_classes.update(classes.tolist())
        names, box_names = self._new_names(labels.classes), self._new_names(boxes.classes)
        regions = np.vstack([frame.ignore, bounding_boxes(labels.corners[names == ""])])
        holding = [*frame.ignore_classes, *labels.classes[names == ""]]
        regions = _clipped(
            regions[np.array([self._is_neutral(name) for name in holding], dtype=bool)], camera
        )
        return replace(
            frame,
            labels=replace(labels, classes=names)[names != ""],
            boxes=replace(boxes, classes=box_names)[box_names != ""],
            label_boxes=None if frame.label_boxes is None else frame.label_boxes[names != ""],
            ignore=regions[_has_area(regions)],
        )

    def _new_names(self, names: np.ndarray) -> np.ndarray:
        return np.array([self._new_name(name) or "" for name in names], dtype=str)

    def _new_name(self, name: str) -> str | None:
        chosen = self.choices.classes
        return str(name) if chosen is None else chosen.get(name)

    def _is_neutral(self, name: str) -> bool:
        lookalike = self.source.lookalikes.get(name, name)
        return name == ANY_CLASS or bool(self._new_name(name) or self._new_name(lookalike))

    def _add_classes(self) -> None:
        present = sorted(self.seen_classes - {ANY_CLASS})
        if absent := [name for name in self.choices.classes or () if name not in present]:
            raise InputError(
                f"the source has no class {absent[0]}: choose classes= among {', '.join(present)}"
            )
        used = self.tally.labels + self.tally.boxes
        if not used and not self.source.negatives:
            raise InputError("the source has no usable label: check source=, format= and classes=")
        if not used and not self.source.footage:
            log.warning("No frame has a label or a box, so all count as showing no object")
        for old in self.choices.classes or present:
            if (name := self._new_name(old)) and (name in used or not used):
                known = self.source.classes.get(old, ObjectClass(old))
                symmetry = _for_class(self.choices.symmetry, name, known.symmetry)
                motion = _for_class(self.choices.motion, name, known.motion)
                self.writer.add_class(ObjectClass(name, symmetry, motion))
        declared = {*self.writer.classes, *(map(self._new_name, present) if self.source.negatives else ())}
        for key, value in (("symmetry", self.choices.symmetry), ("motion", self.choices.motion)):
            if isinstance(value, Mapping) and (unknown := set(value) - declared):
                raise InputError(
                    f"{key}= names {min(unknown)}: the classes are {', '.join(self.writer.classes)}"
                )


def _progress(frames: Iterable[SourceFrame], sequence: SourceSequence) -> Iterable[SourceFrame]:
    return tqdm(frames, desc=sequence.name, unit="frame", leave=False, delay=1, disable=None)


def _clipped(boxes: np.ndarray, camera: Camera) -> np.ndarray:
    return boxes.clip(-0.5, np.tile(camera.size, 2) - 0.5)


def _has_area(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, 0] < boxes[:, 2]) & (boxes[:, 1] < boxes[:, 3])


def _for_class(choice: Any, name: str, default: Any) -> Any:
    if isinstance(choice, Mapping):
        return choice.get(name, default)
    return default if choice is None else choice


def _camera_of(frame: SourceFrame) -> Camera:
    if frame.camera.width is not None:
        return frame.camera
    height, width = read_image(frame.image).shape[:2]
    return frame.camera.resized(width, height)
