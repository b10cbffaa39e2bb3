"""Labelled tracks, as runs of frames over which a filter can be trained."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.dataset import Dataset, Sequence
from bbtrain.datasets.training_set import Span, training_spans
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.cuboid_table import Cuboids

LEAST_FRAMES = 5
MOST_COPIES = 4


@dataclass
class Tracklet:
    """One object over some frames of a sequence, with a label for each. Only its position must be known."""

    sequence: Sequence
    frames: np.ndarray
    labels: Cuboids
    turn: np.ndarray = field(default_factory=lambda: np.eye(3))  # Of every crop. It may hold a mirror.
    style: int | None = None  # The seed of the one look that all its crops share.

    @property
    def class_name(self) -> str:
        return str(self.labels.classes[0])

    @property
    def thrust(self) -> np.ndarray:
        """The object's z axis in the camera's axes, or NaN."""
        known, axes = np.isfinite(self.labels.quaternion).all(1), np.full((len(self.frames), 3), np.nan)
        axes[known] = Rotation.from_quat(self.labels.quaternion[known]).as_matrix()[:, :, 2]
        return axes

    def outline(self, place: int) -> np.ndarray:
        """The label's corners [8, 2] at a place in the tracklet, or those of its box."""
        frame = int(self.frames[place])
        return self.sequence.outlines_in(frame)[
            (self.sequence.labels_in(frame).track == self.labels.track[0]).argmax()
        ]

    def part(self, rows: slice | np.ndarray) -> "Tracklet":
        return replace(self, frames=self.frames[rows], labels=self.labels[rows])

    def augmented(self, augmentation: Augmentation, rng: np.random.Generator) -> "Tracklet":
        return replace(self, turn=augmentation.turn(rng), style=int(rng.integers(2**31)))


def labelled_tracklets(spans: list[Span]) -> list[Tracklet]:
    """Every track that has times, camera poses and positions for a few frames."""
    tracklets = []
    for span in spans:
        sequence = span.sequence
        labels, frames = sequence.labels[span.label_rows], sequence.label_frames[span.label_rows]
        usable = np.logical_and.reduce(list(_needs(span).values()))
        for track in np.unique(labels.track[usable]):
            rows = np.flatnonzero(usable & (labels.track == track))
            rows = rows[np.unique(sequence.times[frames[rows]], return_index=True)[1]]
            if len(rows) >= LEAST_FRAMES:
                tracklets.append(Tracklet(sequence, frames[rows], labels[rows]))
    return tracklets


def sampled_tracklets(
    tracklets: list[Tracklet], crops: int, clip_frames: int, augmentation: Augmentation, seed: int
) -> list[Tracklet]:
    """At most `crops` frames in all: parts of many tracklets, or a few as they are and then augmented."""
    samples, room, rng = [], crops, np.random.default_rng(seed)
    longest = max(clip_frames, crops // len(tracklets))
    for count, index in enumerate(
        np.concatenate([rng.permutation(len(tracklets)) for _ in range(MOST_COPIES)])
    ):
        tracklet = tracklets[index]
        length = min(len(tracklet.frames), longest, room)
        if length < 2:
            break
        first = rng.integers(len(tracklet.frames) - length + 1)
        sample = tracklet.part(slice(first, first + length))
        samples.append(sample if count < len(tracklets) else sample.augmented(augmentation, rng))
        room -= length
    return samples


def in_pieces(tracklets: list[Tracklet], frames: int) -> list[Tracklet]:
    """Long ones cut into pieces of at least so many frames, which each count as a track of their own."""
    return [
        tracklet.part(rows)
        for tracklet in tracklets
        for rows in np.array_split(np.arange(len(tracklet.frames)), max(1, len(tracklet.frames) // frames))
    ]


def finetuning_spans(
    dataset: Dataset, most_validation_frames: int, held_out: float
) -> tuple[list[Span], list[Span]]:
    """What to cut clips from, and whole sequences to validate on: `val`, or else the end of `train`."""
    training, validation = training_spans(dataset, held_out)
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


def _needs(span: Span) -> dict[str, np.ndarray]:
    """For each thing that a filter needs, which labels have it."""
    sequence = span.sequence
    labels, frames = sequence.labels[span.label_rows], sequence.label_frames[span.label_rows]
    return {
        "frame times (t in frames.csv)": np.isfinite(sequence.times[frames]),
        "camera poses (x to qw in frames.csv)": np.isfinite(sequence.world_from_camera[frames]).all((1, 2)),
        "track numbers (track in labels.csv)": labels.track >= 0,
        "positions (x, y and z in labels.csv)": np.isfinite(labels.position).all(1),
    }
