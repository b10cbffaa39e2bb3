"""Labelled tracks as runs of crops, cut the way a tracker would cut them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bbtrain.datasets.appearance import restyle
from bbtrain.datasets.augment import Augmentation, renumbered, world_from_turned
from bbtrain.datasets.batches import CROP_SCALE, CROP_SHIFT
from bbtrain.datasets.dataset import Dataset, Sequence
from bbtrain.datasets.training_set import Span, training_spans
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.views import Views, aim, cut, misaimed

LEAST_FRAMES = 5
MOST_COPIES = 8
HELD_OUT_SHARE = 0.25
# A tracker's crops stay off in the same way for about this long.
ERROR_SECONDS = 0.5


@dataclass
class Tracklet:
    """One object over some frames of a sequence, with a virtual camera for each."""

    sequence: Sequence
    class_name: str
    frames: np.ndarray
    views: Views
    # From the labels; NaN where a tracker, and no label, placed the views.
    rays: np.ndarray
    sides: np.ndarray
    depth: np.ndarray
    style: int | None = None  # The seed of the one look that all its crops share.

    @property
    def world_from_view(self) -> np.ndarray:
        return world_from_turned(self.sequence.world_from_camera[self.frames], self.views.camera_from_view)

    def corners(self, crop_size: int) -> np.ndarray:
        return renumbered(self.views.pixels(self.rays, crop_size), self.views.camera_from_view)

    def part(self, rows: slice) -> "Tracklet":
        views = Views(*(column[rows] for column in self.views))
        labels = self.rays[rows], self.sides[rows], self.depth[rows]
        return Tracklet(self.sequence, self.class_name, self.frames[rows], views, *labels, self.style)

    def augmented(self, augmentation: Augmentation, rng: np.random.Generator) -> "Tracklet":
        """One roll, mirror and look for the whole tracklet, and aiming errors that wander in time.

        A crop cut exactly around the label would give the depth away.
        """
        errors, times = rng.normal(size=(len(self.frames), 3)), self.sequence.times[self.frames]
        for k, memory in enumerate(np.exp(-np.diff(times) / ERROR_SECONDS), start=1):
            errors[k] = memory * errors[k - 1] + np.sqrt(1 - memory**2) * errors[k]
        errors *= rng.uniform(0.3, 0.7) * np.array([CROP_SHIFT, CROP_SHIFT, CROP_SCALE])
        views = misaimed(aim(self.rays, augmentation.turn(rng)), errors)
        return replace(self, views=views, style=int(rng.integers(2**31)))


def labelled_tracklets(spans: list[Span]) -> list[Tracklet]:
    """Every track that has times, camera poses and metric labels for a few frames."""
    tracklets = []
    for span in spans:
        sequence = span.sequence
        labels, frames = sequence.labels[span.label_rows], sequence.label_frames[span.label_rows]
        usable = np.logical_and.reduce(list(_needs(span).values()))
        for track in np.unique(labels.track[usable]):
            rows = np.flatnonzero(usable & (labels.track == track))
            rows = rows[np.unique(sequence.times[frames[rows]], return_index=True)[1]]
            if len(rows) >= LEAST_FRAMES:
                rays, depth = (
                    sequence.camera.unproject(labels.corners[rows]),
                    np.linalg.norm(labels.position[rows], axis=1),
                )
                name = str(labels.classes[rows[0]])
                tracklets.append(
                    Tracklet(sequence, name, frames[rows], aim(rays), rays, labels.sides[rows], depth)
                )
    return tracklets


def augmented_tracklets(
    tracklets: list[Tracklet], crops: int, clip_frames: int, augmentation: Augmentation, seed: int
) -> list[Tracklet]:
    """At most `crops` frames in all: parts of many tracklets, or several augmented copies of a few."""
    samples, room, rng = [], crops, np.random.default_rng(seed)
    longest = max(2 * clip_frames, crops // len(tracklets))
    for index in np.concatenate([rng.permutation(len(tracklets)) for _ in range(MOST_COPIES)]):
        tracklet = tracklets[index]
        length = min(len(tracklet.frames), longest, room)
        if length < 2:
            break
        first = rng.integers(len(tracklet.frames) - length + 1)
        samples.append(tracklet.part(slice(first, first + length)).augmented(augmentation, rng))
        room -= length
    return samples


def finetuning_spans(dataset: Dataset, most_validation_frames: int) -> tuple[list[Span], list[Span]]:
    """What to cut clips from, and whole sequences to validate on: `val`, or else the end of `train`."""
    training, validation = training_spans(dataset, HELD_OUT_SHARE)
    _refuse_without_tracks(training, f"the train split of {dataset.root}")
    _refuse_without_tracks(validation, f"the validation part of {dataset.root}")
    validation = [span for span in validation if labelled_tracklets([span])]
    before = np.cumsum([0, *(len(span.frames) for span in validation)])
    return training, [
        span for span, count in zip(validation, before, strict=False) if count < most_validation_frames
    ]


def _refuse_without_tracks(spans: list[Span], where: str) -> None:
    """Say what these frames lack for a filter to run over them."""
    if labelled_tracklets(spans):
        return
    needs = [_needs(span) for span in spans]
    missing = [name for name in (needs[0] if needs else ()) if not any(each[name].any() for each in needs)]
    lack = ", no ".join(missing) or f"track of {LEAST_FRAMES} frames"
    raise InputError(
        f"{where} has no {lack}; fine-tuning needs tracked sequences, as `bbtrain label` makes them"
    )


def crops_of(
    tracklets: list[Tracklet], crop_size: int, augmentation: Augmentation
) -> Iterator[tuple[int, int, np.ndarray]]:
    """The tracklet, the place in it and the crop, in an order that decodes each frame once."""
    wanted: dict[tuple[Sequence, int], list[tuple[int, int]]] = defaultdict(list)
    for index, tracklet in enumerate(tracklets):
        for place, frame in enumerate(tracklet.frames):
            wanted[tracklet.sequence, int(frame)].append((index, place))
    # A patch or a backdrop that follows the object for seconds is nothing that a camera sees.
    steady = replace(augmentation, occlusion=0.0, background=0.0)
    for (sequence, frame), places in wanted.items():
        image = sequence.read_image(frame)
        for index, place in places:
            tracklet = tracklets[index]
            crop = cut(image, sequence.camera, tracklet.part(slice(place, place + 1)).views, crop_size)[0]
            if tracklet.style is not None:
                crop = restyle(crop, np.empty((0, 8, 2)), steady, np.random.default_rng(tracklet.style))
            yield index, place, crop


def _needs(span: Span) -> dict[str, np.ndarray]:
    """For each thing that a filter needs, which labels have it."""
    sequence = span.sequence
    labels, frames = sequence.labels[span.label_rows], sequence.label_frames[span.label_rows]
    metric = labels.position.sum(1) + labels.sides.sum(1) + labels.corners.sum((1, 2))
    return {
        "frame times (t in frames.csv)": np.isfinite(sequence.times[frames]),
        "camera poses (x to qw in frames.csv)": np.isfinite(sequence.world_from_camera[frames]).all((1, 2)),
        "track numbers (track in labels.csv)": labels.track >= 0,
        "metric labels (sides and position in labels.csv)": np.isfinite(metric),
    }
