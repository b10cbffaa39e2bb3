"""Depth and identity over whole sequences, through the loop that a bundle runs.

The networks run once per sequence. Each track's measurements then go through the estimator again from half
and from twice its object's true length, and through `fixed_size` likewise.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from bbtrain.datasets.dataset import Sequence
from bbtrain.evaluation.depth import nide
from bbtrain.evaluation.detection import mean_or_none
from bbtrain.evaluation.matching import box_fits, can_be_found, is_ignored, label_overlaps
from bbtrain.filters.registry import build_estimator
from bbtrain.inference.engine import as_graph, filter_modules
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.record import with_hindsight
from bbtrain.runtime.tracking.assignment import assign
from bbtrain.runtime.tracking.engine import Engine, Observation
from bbtrain.runtime.tracking.tracker import Track, Tracker, TrackerSettings

STARTS = {"half": 0.5, "twice": 2.0}
BASELINE = "fixed_size"
MATCH_IOU = 0.3  # Lower than for detections, since a coasting track counts too.
SETTLING_SECONDS = 5.0


class Step(NamedTuple):
    """One frame of a track, as the tracker gave it to the estimator."""

    frame: int
    time: float
    corners: np.ndarray
    observation: Observation
    seen: bool


@dataclass
class Followed:
    """One of the tracker's tracks."""

    class_name: str
    motion: str
    steps: list[Step] = field(default_factory=list)
    true_length: float | None = None  # Of the object that it was first matched to.


@dataclass
class TrackedObject:
    """A labelled object, over the frames in which it is labelled."""

    sequence: str
    track: int
    class_name: str
    times: list[float] = field(default_factory=list)
    true_depth: list[float] = field(default_factory=list)
    matches: list[tuple[int, int] | None] = field(default_factory=list)  # The tracker's track, and its step.
    # By estimator, [starts, frames]; NaN where the object was missed.
    depth: dict[str, np.ndarray] = field(default_factory=dict)
    depth_sigma: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def identities(self) -> list[int]:
        return [match[0] for match in self.matches if match is not None]

    def take(self, estimator: str, results: Mapping[int, np.ndarray]) -> None:
        """Pick this object's depths from those of the tracker's tracks, each [2, starts, steps]."""
        missed = np.full((2, len(STARTS)), np.nan)
        columns = [missed if match is None else results[match[0]][..., match[1]] for match in self.matches]
        self.depth[estimator], self.depth_sigma[estimator] = np.stack(columns, axis=-1)

    def nide(self, estimator: str, after: float = 0.0) -> np.ndarray:
        """For each start. A missed frame counts as an error of 1. NaN if no frame is so late."""
        late = np.array(self.times) >= self.times[0] + after
        if not late.any():
            return np.full(len(STARTS), np.nan)
        return nide(self.depth[estimator].T[late], np.array(self.true_depth)[late, None])


@dataclass
class TrackingScores:
    estimators: list[str]
    objects: list[TrackedObject] = field(default_factory=list)
    # The tracker's tracks that stood for an object, by sequence name and identity.
    followed: dict[tuple[str, int], Followed] = field(default_factory=dict)
    frames: int = 0
    false_frames: int = 0  # Detections of confirmed tracks that match no label.

    def nide(self) -> float:
        """The estimator's NIDE, averaged over the objects and both starts."""
        return float(np.mean([each.nide(self.estimators[0]) for each in self.objects]))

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
            "false_detections": self.false_frames,
            "estimators": {
                name: {start: self._figures(name, row) for row, start in enumerate(STARTS)}
                for name in self.estimators
            },
        }

    def _figures(self, estimator: str, start: int) -> dict[str, float | None]:
        late = np.array([each.nide(estimator, SETTLING_SECONDS)[start] for each in self.objects])
        sigmas_off = np.concatenate(
            [
                np.abs(each.depth[estimator][start] - each.true_depth)
                / (each.depth_sigma[estimator][start] + 1e-12)
                for each in self.objects
            ]
            or [np.zeros(0)]
        )
        sigmas_off = sigmas_off[np.isfinite(sigmas_off)]
        return {
            "nide": mean_or_none(np.array([each.nide(estimator)[start] for each in self.objects])),
            "nide_after_5_s": mean_or_none(late[np.isfinite(late)]),
            "within_one_sigma": mean_or_none(sigmas_off < 1),
            "within_two_sigma": mean_or_none(sigmas_off < 2),
        }


def can_be_tracked(sequence: Sequence, engine: Engine) -> bool:
    """Whether a sequence has times, camera poses, and labels with identities and metric poses."""
    posed = np.isfinite(sequence.world_from_camera).all(axis=(1, 2))
    timed = len(sequence) > 1 and np.isfinite(sequence.times).all()
    return bool(timed and (_scorable(sequence.labels, engine) & posed[sequence.label_frames]).any())


def score_tracking(
    engine: Engine,
    sequences: Iterable[Sequence],
    settings: TrackerSettings | None = None,
    frames: slice = slice(None),
    progress: bool = False,
) -> TrackingScores:
    """Track the `frames` of each sequence that `can_be_tracked`. `settings.size` is not used."""
    settings = settings or TrackerSettings()
    motions = {kind.motion for kind in engine.classes}
    modules = filter_modules(build_estimator(BASELINE, motion) for motion in motions)
    baseline = replace(engine, graphs={name: as_graph(module) for name, module in modules.items()})
    engines = {str(engine.estimator): engine}
    engines.setdefault(BASELINE, baseline)
    work = [(each, range(len(each))[frames]) for each in sequences if can_be_tracked(each, engine)]
    scores = TrackingScores(list(engines), frames=sum(len(indices) for _, indices in work))
    with tqdm(
        total=scores.frames, desc="Tracking", unit="frame", leave=False, disable=None if progress else True
    ) as bar:
        for sequence, indices in work:
            ledger = _Ledger(engine, sequence)
            for (frame, shape), tracks in with_hindsight(_run_tracker(engine, sequence, indices, settings)):
                ledger.enter(frame, shape, [track for track in tracks if track.confirmed])
                bar.update()
            for name, each in engines.items():
                ledger.estimate(name, each, settings.size_spread)
            scores.objects += ledger.objects.values()
            scores.followed |= {(sequence.name, key): track for key, track in ledger.matched().items()}
            scores.false_frames += ledger.false_frames
    return scores


def replay(
    engine: Engine, tracks: list[Followed], guesses: np.ndarray, size_spread: float
) -> list[np.ndarray]:
    """Each track's depth and sigma [2, k, steps] from its `guesses` [tracks, k]. All share one motion."""
    order = sorted(range(len(tracks)), key=lambda index: -len(tracks[index].steps))
    starts, motion = guesses.shape[1], tracks[0].motion
    results = [np.empty((2, starts, len(track.steps))) for track in tracks]
    for step in range(len(tracks[order[0]].steps)):
        # The longest come first, so the batch shrinks from its end.
        alive = [index for index in order if step < len(tracks[index].steps)]
        now = [tracks[index].steps[step] for index in alive for _ in range(starts)]
        observation = Observation(*map(np.concatenate, zip(*(each.observation for each in now), strict=True)))
        if step == 0:
            spread = np.full(len(now), float(size_spread))
            estimate, state = engine.start(motion, observation, guesses[order].ravel(), spread)
        else:
            before = np.repeat([tracks[index].steps[step - 1].time for index in alive], starts)
            dt = (np.array([each.time for each in now]) - before).clip(min=1e-6)
            state = tuple(part[: len(now)] for part in state)
            estimate, state = engine.step(
                motion, state, observation, dt, np.array([each.seen for each in now])
            )
        rows = np.stack([estimate.depth, estimate.depth_sigma]).reshape(2, len(alive), starts)
        for row, index in enumerate(alive):
            results[index][..., step] = rows[:, row]
    return results


class _Ledger:
    """Which of the tracker's tracks stood for which labelled object, frame by frame, in one sequence."""

    def __init__(self, engine: Engine, sequence: Sequence) -> None:
        self.objects: dict[int, TrackedObject] = {}
        self.false_frames = 0
        self._engine, self._sequence = engine, sequence
        self._motions = {kind.name: kind.motion for kind in engine.classes}
        self._followed: dict[int, Followed] = {}
        self._last_match: dict[int, int] = {}
        self._pose = np.eye(4)

    def enter(self, frame: int, frame_shape: tuple[int, ...], tracks: list[Track]) -> None:
        time, pose = float(self._sequence.times[frame]), self._sequence.world_from_camera[frame]
        posed = bool(np.isfinite(pose).all())
        self._pose = pose if posed else self._pose
        for track in tracks:
            step = Step(frame, time, track.corners, Observation.unseen(self._pose), seen=False)
            if track.detection is not None and posed:
                step = step._replace(observation=track.detection.observation, seen=True)
            new = Followed(track.class_name, self._motions[track.class_name])
            self._followed.setdefault(track.id, new).steps.append(step)
        if posed:
            self._match(frame, frame_shape, tracks)

    def matched(self) -> dict[int, Followed]:
        return {key: track for key, track in self._followed.items() if track.true_length is not None}

    def estimate(self, name: str, engine: Engine, size_spread: float) -> None:
        """Give every object its depths under this engine's estimator."""
        by_motion: dict[str, dict[int, Followed]] = defaultdict(dict)
        for identity, track in self.matched().items():
            by_motion[track.motion][identity] = track
        results: dict[int, np.ndarray] = {}
        for group in by_motion.values():
            guesses = np.outer(
                np.array([track.true_length for track in group.values()]), list(STARTS.values())
            )
            results |= zip(group, replay(engine, list(group.values()), guesses, size_spread), strict=True)
        for each in self.objects.values():
            each.take(name, results)

    def _match(self, frame: int, frame_shape: tuple[int, ...], tracks: list[Track]) -> None:
        labels = self._sequence.labels_in(frame)
        corners = np.array([track.corners for track in tracks]).reshape(-1, 8, 2)
        overlaps = label_overlaps(labels.corners, corners, frame_shape)
        overlaps *= labels.classes[:, None] == np.array([track.class_name for track in tracks], dtype=str)
        # As in CLEAR MOT, a pairing stands for as long as it overlaps.
        standing = np.array([self._last_match.get(number, -1) for number in labels.track])[:, None]
        cost = -overlaps - (standing == np.array([track.id for track in tracks]))
        pairs = assign(np.where(overlaps >= MATCH_IOU, cost, np.inf))
        excused = is_ignored(corners, self._sequence.ignore_in(frame), frame_shape)
        excused |= (box_fits(self._sequence.boxes_in(frame).box, corners) > 0).any(axis=0)
        excused[list(pairs.values())] = True
        self.false_frames += sum(
            t.detection is not None and not ok for t, ok in zip(tracks, excused, strict=True)
        )
        for row in np.flatnonzero(_scorable(labels, self._engine)).tolist():
            number = int(labels.track[row])
            each = self.objects.setdefault(
                number, TrackedObject(self._sequence.name, number, str(labels.classes[row]))
            )
            each.times.append(float(self._sequence.times[frame]))
            each.true_depth.append(float(np.linalg.norm(labels.position[row])))
            if row not in pairs:
                each.matches.append(None)
                continue
            identity = self._last_match[number] = tracks[pairs[row]].id
            followed = self._followed[identity]
            followed.true_length = followed.true_length or float(labels.sides[row, 0])
            each.matches.append((identity, len(followed.steps) - 1))


def _run_tracker(
    engine: Engine, sequence: Sequence, frames: range, settings: TrackerSettings
) -> Iterator[tuple[tuple[int, tuple[int, ...]], list[Track]]]:
    """Association, too, has only a wrong guess to go by: twice the typical length of the class here."""
    labels = sequence.labels[_scorable(sequence.labels, engine)]
    lengths = {kind.name: labels.sides[labels.classes == kind.name, 0] for kind in engine.classes}
    size = {
        name: STARTS["twice"] * float(np.median(known)) if len(known) else 1.0
        for name, known in lengths.items()
    }
    tracker = Tracker(engine, sequence.camera, replace(settings, size=size))
    for frame in frames:
        image = sequence.read_image(frame)
        tracker.update(image, float(sequence.times[frame]), sequence.world_from_camera[frame])
        yield (frame, image.shape), tracker.tracks


def _scorable(labels: Cuboids, engine: Engine) -> np.ndarray:
    known = np.isin(labels.classes, [kind.name for kind in engine.classes]) & (labels.track >= 0)
    return (
        known & np.isfinite(labels.position.sum(axis=1) + labels.sides[:, 0]) & can_be_found(labels.corners)
    )
