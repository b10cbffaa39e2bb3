"""The frames that a training run learns from and validates on, gathered from one or more datasets."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from bbtrain.datasets.dataset import Dataset, Sequence
from bbtrain.geometry.proportions import fit_proportions
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass, apparent_size, flat_cuboids
from bbtrain.runtime.tracking.priors import LEAST_SPREAD, SizePrior

HELD_OUT_SHARE = 0.08
# Small datasets are decoded once; past this many bytes, frames are read again each time.
CACHE_BYTES = 200_000_000
# The finder sees frames at a scale that gives the smallest tenth of the objects this diagonal, in pixels.
PREFERRED_SIZE = 32
IMAGE_SIZES = (256, 1280)
# Frames shrink no further than to leave those objects this diagonal, up to a longest side of LARGEST_IMAGE.
SMALLEST_SIZE, LARGEST_IMAGE = 16, 4096
MIN_CORNERS = 4
LABELS_AT_FULL_STRENGTH = 4000
BOX_WEIGHT = 0.25  # To the refiner, of a frame with boxes alone: it trains presence, but no corners.


class Span(NamedTuple):
    """Consecutive frames of one sequence."""

    sequence: Sequence
    frames: range

    @property
    def label_rows(self) -> slice:
        return slice(*np.searchsorted(self.sequence.label_frames, [self.frames.start, self.frames.stop]))

    @property
    def box_rows(self) -> slice:
        return slice(*np.searchsorted(self.sequence.box_frames, [self.frames.start, self.frames.stop]))

    @property
    def occupied_frames(self) -> np.ndarray:
        """Those with a cuboid or a box."""
        return np.union1d(
            self.sequence.label_frames[self.label_rows], self.sequence.box_frames[self.box_rows]
        )


class Sample(NamedTuple):
    """One frame and its objects. Those that have only a box come as flat cuboids."""

    image: np.ndarray
    camera: Camera
    corners: np.ndarray
    sides: np.ndarray
    class_index: np.ndarray
    ignore: np.ndarray
    boxes: np.ndarray
    box_classes: np.ndarray
    diagonals: np.ndarray  # In metres. NaN where the sides are mere proportions.


def training_spans(dataset: Dataset, held_out: float = HELD_OUT_SHARE) -> tuple[list[Span], list[Span]]:
    """What to train on, and what to validate on: the `val` split, or else the end of `train`."""
    train = [Span(sequence, range(len(sequence))) for sequence in dataset.split("train")]
    if dataset.splits.get("val"):
        return train, [Span(sequence, range(len(sequence))) for sequence in dataset.split("val")]
    labelled = [(k, frame) for k, span in enumerate(train) for frame in span.occupied_frames]
    labelled = labelled or [(k, frame) for k, span in enumerate(train) for frame in span.frames]
    if len(labelled) < 2:
        raise InputError(f"{dataset.root}: the train split has under two labelled frames; label some more")
    k, frame = labelled[-max(1, round(held_out * len(labelled)))]
    sequence, frames = train[k]
    before, after = Span(sequence, frames[:frame]), Span(sequence, frames[frame:])
    # Footage with no object is worth more as negatives, wherever it stands in the list.
    empty = [span for span in train[k + 1 :] if not len(span.occupied_frames)]
    later = [span for span in train[k + 1 :] if len(span.occupied_frames)]
    return [*train[:k], *[before] * bool(frame), *empty], [after, *later]


def merged_classes(datasets: Iterable[Dataset]) -> tuple[ObjectClass, ...]:
    """Those of the datasets that show some object. A dataset of negatives may name any."""
    classes: dict[str, ObjectClass] = {}
    for dataset in datasets:
        sequences = map(dataset.sequence, dataset.sequence_names)
        if not any(len(sequence.labels) or len(sequence.boxes) for sequence in sequences):
            continue
        for name, kind in dataset.classes.items():
            if classes.setdefault(name, kind) != kind:
                raise InputError(
                    f"{dataset.root}: the class {name} has another symmetry or motion than in the datasets "
                    "before it; make their dataset.yaml files agree"
                )
    return tuple(classes.values())


def spread_frames(spans: list[Span], most: int) -> list[tuple[Sequence, int]]:
    """At most `most` frames, evenly spaced."""
    starts = np.cumsum([0, *(len(span.frames) for span in spans)])
    places = np.linspace(0, starts[-1] - 1, min(most, starts[-1])).round().astype(int)
    owners = np.searchsorted(starts, places, side="right") - 1
    return [
        (spans[k].sequence, spans[k].frames[place - starts[k]])
        for k, place in zip(owners, places, strict=True)
    ]


@dataclass
class TrainingSet:
    """Training frames to sample. A dataset's weight is the square root of its size, to favour small ones."""

    spans_by_dataset: list[list[Span]]
    classes: tuple[ObjectClass, ...]

    def __post_init__(self) -> None:
        self.spans = [span for spans in self.spans_by_dataset for span in spans]
        self._images: dict[tuple[int, int], np.ndarray] = {}
        self._cached_bytes = 0
        self._class_index = {kind.name: index for index, kind in enumerate(self.classes)}
        self._labelled = [self._labelled_frames(span) for span in self.spans]
        boxed = [np.unique(span.sequence.box_frames[span.box_rows]) for span in self.spans]
        self._require_cuboids()
        if not any(map(len, self._labelled)):
            raise InputError(
                "the train split has no labelled object; see its audit page, or add cuboids to data="
            )
        occupied = list(map(np.union1d, self._labelled, boxed))
        weights = [
            len(own) + BOX_WEIGHT * (len(any_) - len(own))
            for own, any_ in zip(self._labelled, occupied, strict=True)
        ]
        every = [span.frames for span in self.spans]
        empty = [range(0) if len(span.occupied_frames) else span.frames for span in self.spans]
        self.has_empty_footage = any(empty)
        self._pools: dict[str, tuple[list[Any], np.ndarray]] = {
            "any": (every, self._span_cdf(list(map(len, every)))),
            "occupied": (occupied, self._span_cdf(weights)),
            "empty": (empty, self._span_cdf(list(map(len, empty)))),
        }

    def draw(self, rng: np.random.Generator, pool: Literal["any", "occupied", "empty"] = "any") -> Sample:
        """A random frame: any, one that shows an object, or one from footage that never does."""
        frames, chances = self._pools[pool]
        k = int(np.searchsorted(chances, rng.random(), side="right"))
        sequence, frame = self.spans[k].sequence, int(frames[k][rng.integers(len(frames[k]))])
        image = self._images.get((k, frame))
        if image is None:
            image = sequence.read_image(frame)
            if self._cached_bytes + image.nbytes <= CACHE_BYTES:
                self._images[k, frame], self._cached_bytes = image, self._cached_bytes + image.nbytes
        labels = sequence.labels_in(frame)
        usable = _usable(labels.corners)
        class_index, sides = self._indices(labels.classes[usable]), labels.sides[usable]
        diagonals = np.linalg.norm(sides, axis=1)
        for row in np.flatnonzero(~np.isfinite(sides).all(1)):
            sides[row] = self._clicked_proportions[class_index[row]]
        camera = sequence.camera.resized(image.shape[1], image.shape[0])
        boxes = sequence.boxes_in(frame)
        boxed = flat_cuboids(boxes.box), self._indices(boxes.classes)
        return Sample(
            image,
            camera,
            labels.corners[usable],
            sides,
            class_index,
            sequence.ignore_in(frame),
            *boxed,
            diagonals,
        )

    def priors(self) -> list[SizePrior]:
        """Each class's, where labels give sizes."""
        return [_prior(sides) if len(sides) else SizePrior() for sides in self._sides]

    def shows_categories(self) -> bool:
        """Whether each class has objects of several sizes, so that a mirror image is just another one."""
        return all(len(sides) and np.ptp(np.log(sides[:, 0])) > 0.01 for sides in self._sides)

    def augmentation_strength(self) -> float:
        """A few labels are soon overfitted, while among many augmentation only slows learning."""
        labels = sum(span.label_rows.stop - span.label_rows.start for span in self.spans)
        return float(np.clip((LABELS_AT_FULL_STRENGTH / labels) ** 0.5, 0.3, 2.0))

    def image_size(self) -> int:
        """The longest side at which the finder sees even small objects well."""
        needs = [
            max(span.sequence.camera.size) / apparent_size(corners).clip(1)
            for span in self.spans
            for corners in (
                span.sequence.labels.corners[span.label_rows],
                flat_cuboids(span.sequence.boxes.box[span.box_rows]),
            )
        ]
        largest = max(max(span.sequence.camera.size) for span in self.spans)
        need = np.nanquantile(np.concatenate(needs), 0.9)
        wanted = max(np.clip(PREFERRED_SIZE * need, *IMAGE_SIZES), min(SMALLEST_SIZE * need, LARGEST_IMAGE))
        return int(min(32 * np.ceil(wanted / 32), largest))

    def _indices(self, names: np.ndarray) -> np.ndarray:
        return np.array([self._class_index[name] for name in names], np.int64)

    def _require_cuboids(self) -> None:
        labels = (span.sequence.labels[span.label_rows] for span in self.spans)
        posed = {name for own in labels for name in own.classes[_usable(own.corners)]}
        for span in self.spans:
            if bare := set(span.sequence.boxes.classes[span.box_rows]) - posed:
                raise InputError(
                    f"{span.sequence.folder}: the class {min(bare)} has boxes alone, which give no "
                    "corners; add a dataset with its cuboids to data=, or import it under another name"
                )

    @cached_property
    def _sides(self) -> list[np.ndarray]:
        names = np.concatenate([span.sequence.labels.classes[span.label_rows] for span in self.spans])
        sides = np.concatenate([span.sequence.labels.sides[span.label_rows] for span in self.spans])
        return [sides[(names == kind.name) & (sides > 0).all(1)] for kind in self.classes]

    @cached_property
    def _clicked_proportions(self) -> np.ndarray:
        """Per class, the sides that best explain those labels that have only corners."""
        rays: dict[str, list[np.ndarray]] = {kind.name: [np.empty((0, 8, 3))] for kind in self.classes}
        for span in self.spans:
            labels = span.sequence.labels[span.label_rows]
            clicked = np.isnan(labels.sides).any(1) & np.isfinite(labels.corners).all((1, 2))
            for name in np.unique(labels.classes[clicked]):
                rays[name].append(
                    span.sequence.camera.unproject(labels.corners[clicked & (labels.classes == name)])
                )
        return np.array([fit_proportions(np.concatenate(parts)) for parts in rays.values()])

    def _labelled_frames(self, span: Span) -> np.ndarray:
        rows = span.label_rows
        return np.unique(span.sequence.label_frames[rows][_usable(span.sequence.labels.corners[rows])])

    def _span_cdf(self, counts: list[float]) -> np.ndarray:
        """The cumulative probability of each span."""
        groups = np.split(
            np.array(counts, float), np.cumsum([len(spans) for spans in self.spans_by_dataset])[:-1]
        )
        chances = np.concatenate([group / max(group.sum(), 1) ** 0.5 for group in groups]).cumsum()
        return chances / (chances[-1] or 1)


def _prior(sides: np.ndarray) -> SizePrior:
    length, diagonal = np.log(sides[:, 0]), np.log(np.linalg.norm(sides, axis=1))
    return SizePrior(
        math.exp(length.mean()), math.hypot(diagonal.std(), LEAST_SPREAD), math.exp(diagonal.mean())
    )


def _usable(corners: np.ndarray) -> np.ndarray:
    return np.isfinite(corners).all(-1).sum(-1) >= MIN_CORNERS
