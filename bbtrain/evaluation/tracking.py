"""Depth and identity over whole sequences, through the tracker that a bundle runs.

The tracker runs from half and from twice each object's true length, and from the model's own prior. It is
run again and not replayed, because the filter aims the crops and is rolled back at occlusions.
Only the baseline, `fixed_size`, is replayed over the same detections.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from bbtrain.datasets.dataset import Sequence
from bbtrain.evaluation.detection import mean_or_none
from bbtrain.evaluation.identity import FrameOverlaps, identity_figures
from bbtrain.evaluation.matching import box_fits, can_be_found, is_ignored, label_overlaps
from bbtrain.evaluation.track_errors import PRIOR, START_NAMES, STARTS, Comparison, States, track_figures
from bbtrain.filters.registry import build_estimator
from bbtrain.inference.engine import as_measurement
from bbtrain.inference.replay import run_tracks
from bbtrain.runtime.geometry.cuboid import bounding_boxes
from bbtrain.runtime.geometry.rigid import transform
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.tracking.assignment import assign
from bbtrain.runtime.tracking.engine import Engine, Observation
from bbtrain.runtime.tracking.priors import Guess
from bbtrain.runtime.tracking.results import backfill_confirmed
from bbtrain.runtime.tracking.target import Detection
from bbtrain.runtime.tracking.tracker import Track, Tracker, TrackerSettings

BASELINE = "fixed_size"
MATCH_IOU = 0.3  # Lower than for detections, since a coasting track counts too.
_RESULTS = 9  # Depth, its sigma, position, velocity and length.


class Step(NamedTuple):
    """One frame of a tracklet: what the estimator was given, and what it answered."""

    time: float
    observation: Observation
    seen: bool
    results: np.ndarray  # In the order of _RESULTS.


@dataclass
class TrackHistory:
    """One of the tracker's tracks. A labelled object may be covered by several in turn."""

    class_name: str
    motion: str
    guess: Guess
    steps: list[Step] = field(default_factory=list)
    true_length: float | None = None  # Of the object that it was first matched to.

    def results(self) -> np.ndarray:
        """Its results [_RESULTS, 1, steps]."""
        return np.array([step.results for step in self.steps]).T[:, None]


@dataclass
class TrackedObject:
    """A labelled object, over the frames in which it is labelled."""

    sequence: str
    track: int
    class_name: str
    times: list[float] = field(default_factory=list)
    true_depth: list[float] = field(default_factory=list)
    true_position: list[np.ndarray] = field(default_factory=list)
    true_length: list[float] = field(default_factory=list)
    matches: list[tuple[int, int] | None] = field(
        default_factory=list
    )  # A tracklet's identity, and its step.
    # By estimator, [_RESULTS, starts, frames]; NaN where the object was missed.
    results: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def depth(self) -> dict[str, np.ndarray]:
        return {name: results[0] for name, results in self.results.items()}

    @property
    def depth_sigma(self) -> dict[str, np.ndarray]:
        return {name: results[1] for name, results in self.results.items()}

    @property
    def identities(self) -> list[int]:
        return [match[0] for match in self.matches if match is not None]

    @cached_property
    def _truth(self) -> States:
        times = np.array(self.times)
        path = Trajectory.from_positions(times, np.array(self.true_position))
        return States.along(path, times, np.array(self.true_depth), self.true_length)

    def take(
        self,
        estimator: str,
        results: Mapping[int, np.ndarray],
    ) -> None:
        """Pick this object's results, for one start, from the tracklets'."""
        own = self.results[estimator] = np.full((_RESULTS, 1, len(self.matches)), np.nan)
        for frame, match in enumerate(self.matches):
            if match is not None:
                own[..., frame] = results[match[0]][..., match[1]]

    def comparison(self, estimator: str, start: int) -> Comparison:
        times, found = np.array(self.times), self.results[estimator][:, start]
        return Comparison(
            times, self._truth, States(found[0], found[2:5].T, found[5:8].T, found[8]), found[1]
        )

    def nide(self, estimator: str, after: float = 0.0) -> np.ndarray:
        """For each start. A missed frame counts as an error of 1. NaN if no frame is so late."""
        starts = range(len(self.depth[estimator]))
        return np.array([self.comparison(estimator, start).nide(after) for start in starts])


@dataclass
class TrackingScores:
    estimators: list[str]
    starts: list[str]
    objects: list[TrackedObject] = field(default_factory=list)
    frames: int = 0
    false_frames: int = 0  # Detections of confirmed tracks that match no label.
    overlaps: list[list[FrameOverlaps]] = field(default_factory=list)  # By sequence.

    def nide(self) -> float:
        """The estimator's NIDE, averaged over the objects, from half and from twice their length."""
        return float(np.mean([each.nide(self.estimators[0])[: len(STARTS)] for each in self.objects]))

    def summary(self) -> dict[str, Any]:
        return {
            "frames": self.frames,
            "tracks": len(self.objects),
            "missed_share": mean_or_none(
                np.array([m is None for each in self.objects for m in each.matches])
            ),
            "identity_switches": int(
                sum(np.count_nonzero(np.diff(each.identities)) for each in self.objects)
            ),
            **identity_figures(self.overlaps),
            "false_detections": self.false_frames,
            "estimators": {
                name: {start: self._figures(name, row) for row, start in enumerate(self.starts)}
                for name in self.estimators
            },
        }

    def _figures(self, estimator: str, start: int) -> dict[str, float | None]:
        return track_figures([each.comparison(estimator, start) for each in self.objects])


def can_be_tracked(sequence: Sequence, engine: Engine) -> bool:
    """Whether a sequence has times, camera poses, and labels with identities and metric poses."""
    posed = np.isfinite(sequence.world_from_camera).all(axis=(1, 2))
    timed = len(sequence) > 1 and np.isfinite(sequence.times).all()
    return bool(timed and (_scorable(sequence.labels, engine) & posed[sequence.label_frames]).any())


def score_tracking(
    engine: Engine,
    sequences: Iterable[Sequence],
    settings: TrackerSettings | None = None,
    progress: bool = False,
    prior: bool = False,
) -> TrackingScores:
    """Depths from both `STARTS`, and on request from the model's prior, if it has one.

    Misses, switches and false detections are those of the last run.
    """
    sequences, has_prior = list(sequences), all(each.length for each in engine.priors.values())
    starts = [*STARTS, *[PRIOR] * (prior and has_prior)]
    runs = [run_tracker(engine, sequences, start, settings, progress) for start in starts]
    for same in zip(*(run.objects for run in runs), strict=True):
        for name in runs[-1].estimators:
            same[-1].results[name] = np.hstack([each.results[name] for each in same])
    return replace(runs[-1], starts=starts)


def run_tracker(
    engine: Engine,
    sequences: Iterable[Sequence],
    start: str = "twice",
    settings: TrackerSettings | None = None,
    progress: bool = False,
) -> TrackingScores:
    """Track each sequence that `can_be_tracked`, from one of `STARTS`, or from `PRIOR`.

    Each object's depths have one row, for that start. `settings.size` is not used.
    """
    settings, estimator = settings or TrackerSettings(), str(engine.estimator)
    work = [each for each in sequences if can_be_tracked(each, engine)]
    scores = TrackingScores(list(dict.fromkeys([estimator, BASELINE])), [start], frames=sum(map(len, work)))
    title, hidden = f"Tracking from {START_NAMES[start]}", None if progress else True
    with tqdm(desc=title, total=scores.frames, unit="frame", leave=False, disable=hidden) as bar:
        for sequence in work:
            matcher = _Matcher(engine, sequence)
            tracker = _LabelledTracker(engine, sequence, settings, STARTS.get(start))
            for (frame, shape), tracks in backfill_confirmed(tracker.run()):
                matcher.add_frame(frame, shape, [track for track in tracks if track.confirmed])
                bar.update()
            tracklets = {key: each for key, each in matcher.tracklets.items() if each.true_length}
            depths = {estimator: {key: each.results() for key, each in tracklets.items()}}
            if estimator != BASELINE:
                depths[BASELINE] = _replay_baseline(tracklets, STARTS.get(start))
            for labelled, name in product(matcher.objects.values(), depths):
                labelled.take(name, depths[name])
            scores.objects += matcher.objects.values()
            scores.overlaps.append(matcher.overlaps)
            scores.false_frames += matcher.false_frames
    return scores


@torch.inference_mode()
def _replay_baseline(tracklets: dict[int, TrackHistory], factor: float | None) -> dict[int, np.ndarray]:
    """Each tracklet's results [_RESULTS, 1, steps], from `factor` times its true length, or its guess."""
    results: dict[int, np.ndarray] = {}
    for motion in {each.motion for each in tracklets.values()}:
        group = {key: each for key, each in tracklets.items() if each.motion == motion}
        steps = [step for each in group.values() for step in each.steps]
        rows = np.split(np.arange(len(steps)), np.cumsum([len(each.steps) for each in group.values()])[:-1])
        observed = [np.concatenate(parts) for parts in zip(*(s.observation for s in steps), strict=True)]
        dt = np.diff([step.time for step in steps], prepend=0).clip(min=1e-6)  # Unused in a first step.
        seen = torch.tensor([step.seen for step in steps])
        measurements = as_measurement(list(map(torch.from_numpy, observed)), torch.from_numpy(dt), seen)
        size, spread = torch.tensor([each.guess[:2] for each in group.values()], dtype=torch.float64).T
        if factor:
            size = factor * size.new_tensor([each.true_length for each in group.values()])
        estimator = build_estimator(BASELINE, motion)
        depths = np.empty((_RESULTS, 1, len(steps)))
        for done, estimate in run_tracks(estimator, measurements, rows, size, spread):
            depths[:, 0, done] = _results(estimate).T
        results |= {key: depths[..., own] for key, own in zip(group, rows, strict=True)}
    return results


class _LabelledTracker(Tracker):
    """Starts each track from `factor` times the length of the label under it, or else the class's median.

    Without a factor, it starts from the model's prior.
    """

    def __init__(
        self, engine: Engine, sequence: Sequence, settings: TrackerSettings, factor: float | None
    ) -> None:
        labels = sequence.labels[_scorable(sequence.labels, engine)]
        lengths = {kind.name: labels.sides[labels.classes == kind.name, 0] for kind in engine.classes}
        size = {
            name: factor * float(np.median(known)) if len(known) else 1.0
            for name, known in lengths.items()
            if factor
        }
        super().__init__(engine, sequence.camera, replace(settings, size=size))
        self._sequence, self._factor = sequence, factor

    def run(self) -> Iterator[tuple[tuple[int, tuple[int, ...]], list[Track]]]:
        for frame in range(len(self._sequence)):
            image = self._sequence.read_image(frame)
            self._frame, self._frame_shape = frame, image.shape
            self.update(image, float(self._sequence.times[frame]), self._sequence.world_from_camera[frame])
            yield (frame, image.shape), self.tracks

    def _guess(self, class_index: int, corners: np.ndarray, detection: Detection) -> Guess:
        guess = super()._guess(class_index, corners, detection)
        if not self._factor:
            return guess
        labels, overlaps = _overlaps(self._sequence, self._frame, corners[None], self._frame_shape)
        overlaps[:, 0] *= (labels.classes == self.engine.classes[class_index].name) & _scorable(
            labels, self.engine
        )
        if overlaps.max(initial=0) < MATCH_IOU:
            return guess
        return guess._replace(length=self._factor * float(labels.sides[overlaps.argmax(), 0]))


class _Matcher:
    """Matches tracklets to the labelled objects of one sequence, frame by frame."""

    def __init__(self, engine: Engine, sequence: Sequence) -> None:
        self.objects: dict[int, TrackedObject] = {}
        self.tracklets: dict[int, TrackHistory] = {}
        self.false_frames = 0
        self.overlaps: list[FrameOverlaps] = []
        self._engine, self._sequence = engine, sequence
        self._motions = {kind.name: kind.motion for kind in engine.classes}
        self._last_match: dict[int, int] = {}
        self._pose = np.eye(4)

    def add_frame(self, frame: int, frame_shape: tuple[int, ...], tracks: list[Track]) -> None:
        time, pose = float(self._sequence.times[frame]), self._sequence.world_from_camera[frame]
        posed = bool(np.isfinite(pose).all())
        self._pose = pose if posed else self._pose
        for track in tracks:
            detection = track.detection if posed else None
            observation = detection.observation if detection else Observation.unseen(self._pose)
            step = Step(time, observation, bool(detection), _results(track))
            new = TrackHistory(track.class_name, self._motions[track.class_name], track.guess)  # type: ignore[arg-type]
            self.tracklets.setdefault(track.id, new).steps.append(step)
        if posed:
            self._match(frame, frame_shape, tracks)

    def _match(self, frame: int, frame_shape: tuple[int, ...], tracks: list[Track]) -> None:
        corners = np.array([track.corners for track in tracks]).reshape(-1, 8, 2)
        labels, overlaps = _overlaps(self._sequence, frame, corners, frame_shape)
        overlaps *= labels.classes[:, None] == np.array([track.class_name for track in tracks], dtype=str)
        # As in CLEAR MOT, the last frame's match is kept for as long as it overlaps.
        previous = np.array([self._last_match.get(number, -1) for number in labels.track])[:, None]
        cost = -overlaps - (previous == np.array([track.id for track in tracks]))
        pairs = assign(np.where(overlaps >= MATCH_IOU, cost, np.inf))
        not_false = is_ignored(corners, self._sequence.ignore_in(frame), frame_shape)
        not_false |= (box_fits(self._sequence.boxes_in(frame).box, corners) > 0).any(axis=0)
        rows, paired = _scorable(labels, self._engine), {column: row for row, column in pairs.items()}
        counted = [rows[paired[k]] if k in paired else not ok for k, ok in enumerate(not_false)]
        identities = np.array([track.id for track in tracks], int)[counted]
        self.overlaps.append(FrameOverlaps(labels.track[rows], identities, overlaps[rows][:, counted]))
        not_false[list(pairs.values())] = True
        self.false_frames += sum(
            t.detection is not None and not ok for t, ok in zip(tracks, not_false, strict=True)
        )
        for row in np.flatnonzero(rows).tolist():
            number = int(labels.track[row])
            each = self.objects.setdefault(
                number, TrackedObject(self._sequence.name, number, str(labels.classes[row]))
            )
            each.times.append(float(self._sequence.times[frame]))
            each.true_depth.append(float(np.linalg.norm(labels.position[row])))
            each.true_position.append(transform(self._pose, labels.position[row]))
            each.true_length.append(float(labels.sides[row, 0]))
            if row not in pairs:
                each.matches.append(None)
                continue
            identity = self._last_match[number] = tracks[pairs[row]].id
            tracklet = self.tracklets[identity]
            tracklet.true_length = tracklet.true_length or float(labels.sides[row, 0])
            each.matches.append((identity, len(tracklet.steps) - 1))


def _scorable(labels: Cuboids, engine: Engine) -> np.ndarray:
    known = np.isin(labels.classes, [kind.name for kind in engine.classes]) & (labels.track >= 0)
    return known & np.isfinite(labels.position.sum(axis=1) + labels.sides[:, 0])


def _overlaps(
    sequence: Sequence, frame: int, corners: np.ndarray, frame_shape: tuple[int, ...]
) -> tuple[Cuboids, np.ndarray]:
    """The labels that can be found, and their overlaps. A box may be loose, so a centre within it will do."""
    labels, outlines = sequence.labels_in(frame), sequence.outlines_in(frame)
    labels, outlines = labels[can_be_found(outlines)], outlines[can_be_found(outlines)]
    overlaps, boxed = label_overlaps(outlines, corners, frame_shape), ~can_be_found(labels.corners)
    fits = box_fits(bounding_boxes(outlines[boxed]), corners)
    overlaps[boxed] = (fits > 0) * (MATCH_IOU + (1 - MATCH_IOU) * fits)
    return labels, overlaps


def _results(estimate: Any) -> np.ndarray:
    """Of a track, or of a batch of estimates: [..., _RESULTS]."""
    depths = np.stack([estimate.depth, estimate.depth_sigma], axis=-1)
    return np.concatenate([depths, estimate.position, estimate.velocity, estimate.sides[..., :1]], axis=-1)
