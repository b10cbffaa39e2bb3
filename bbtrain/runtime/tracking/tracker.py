"""The tracking loop: frames, times and camera poses in; metric tracks with their covariance out."""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ..errors import check_range
from ..geometry.camera import Camera
from ..geometry.cuboid import box_cover
from . import detections
from .appearance import SAME_OBJECT, Appearance, describe
from .assignment import assign
from .association import Shapes, carried, pairing_costs, with_course
from .crossing import CROSSING_IOU, merged, set_courses
from .detections import Detections
from .engine import Engine, Estimate, Lifted, Observation, State
from .faults import StreamGuard
from .looking import MIN_TRACK_SCORE, FrameDetector
from .occlusion import History, Snapshot
from .priors import Guess, Priors, Sizes, check_sizes
from .target import FRAMES_TO_CONFIRM, Detection, Target, outlines_of
from .target import Track as Track

# A detection that lies further inside a tracked or better one is likely a part of it, and starts no track.
MAX_BIRTH_COVER = 0.6
# What was missing a frame ago is about ten times less likely to show now. Costs are twice a logarithm.
MISSING_COST = 2 * math.log(10)
NEW_SPEED, SPEED_ERROR = 7.0, 1.5  # Lengths a second: of a track that is new, and of a confirmed one's error.
STALE_COURSE = 0.5  # Seconds unseen, after which a course is laid through the next detection.
FILTER_SECONDS = 0.15  # For so long after its last detection, a track is expected where its filter says.
MOST_REMEMBERED = 64
RECOGNISED_SPREAD = 0.25  # Added to the spread of a remembered size, since the match may be wrong.

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrackerSettings:
    size: Sizes = None  # The guess at the length in metres, or one per class; None is the model's own.
    size_spread: float | None = None  # Of its logarithm: the model's own, or 0.7 with size.
    min_score: float | None = None  # What a detection needs to start a track; None is the detector's own.
    find_interval: float = 0.5  # Seconds in which the finder sees the whole frame, while no track is missing.
    coast: float = 2.0  # Seconds for which a track outlives its last detection.
    remember: float = 30.0  # Seconds for which an object that has left can get its identity and size back.
    refine_rate: float = 30.0  # About so many crops a second of a confirmed track. It coasts on other frames.
    max_crops: int = 8  # With more tracks than this, they take turns in the refiner.

    def __post_init__(self) -> None:
        check_sizes(self.size, self.size_spread)
        check_range("find_interval", self.find_interval, 0, 3600)
        check_range("coast", self.coast, 1e-3, 3600)
        check_range("remember", self.remember, 0, 1e6)
        check_range("refine_rate", self.refine_rate, 5, 1e6)
        check_range("max_crops", self.max_crops, 1, 1e6)


class _Seen(NamedTuple):
    """A frame's detections, in the forms that the tracker needs."""

    found: Detections
    lifted: Lifted
    observations: Observation
    shapes: Shapes
    descriptions: np.ndarray

    def detection(self, row: int) -> Detection:
        found, rows = self.found, (_row(self.observations, row), _row(self.lifted, row))
        return Detection(float(found.score[row]), found.sigma[row], *rows, found.trust[row], found.looks[row])


class Tracker:
    """Follows every object of the engine's classes through one camera's frames."""

    def __init__(self, engine: Engine, camera: Camera, settings: TrackerSettings | None = None) -> None:
        self.engine, self.settings = engine, (settings := settings or TrackerSettings())
        self.tracks: list[Track] = []  # As of the last frame, with those not yet confirmed.
        self.priors = Priors(engine.priors, settings.size, settings.size_spread)
        for name in engine.priors:
            self.priors.of_class(name)  # Refuses a class without a size now, and not when one is first seen.
        self._min_score = engine.lowest_score(settings.min_score)
        self._detector = FrameDetector(
            engine, self._min_score, settings.find_interval, settings.refine_rate, int(settings.max_crops)
        )
        self._guard = StreamGuard(camera, settings.coast)
        self._targets: list[Target] = []
        self._ended: deque[Target] = deque(maxlen=MOST_REMEMBERED)
        self._births, self._clock = 0, 0.0
        self._pose, self._pose_known = np.eye(4), False

    @property
    def camera(self) -> Camera:
        """The calibration, at the size of the last frame."""
        return self._guard.camera

    @property
    def finder_runs(self) -> int:
        """The frames on which the finder has run."""
        return self._detector.finder_runs

    def describe(self) -> str:
        """What runs, and from which sizes."""
        lines = [f"The networks run on {self.engine.provider}."]
        lines += map(self.priors.describe, self.engine.priors)
        if self.engine.sees_size and self.settings.size is None:
            lines.append("Where an object's looks tell its size better, it starts from that.")
        return "\n".join(lines)

    def update(
        self, image: np.ndarray | None, time: float, world_from_camera: np.ndarray | None
    ) -> list[Track]:
        """The confirmed tracks after a BGR frame. None stands for a broken frame or an unknown pose."""
        dt = self._guard.elapsed(time)
        image, pose = self._guard.picture(image), self._guard.pose(world_from_camera)
        if dt > self.settings.coast:
            self._targets = []
        self._clock += dt
        self._predict(dt, pose)
        crossing = set_courses(self._targets, self._clock) if self._pose_known else []
        for target in merged(crossing, self._clock):
            target.shape, target.skipped = target.course.at(self._clock), True  # type: ignore[union-attr]
            target.corners = target.shape.corners(self.camera, self._pose)[0]

        found = Detections.none()
        if image is not None:
            found = self._detector.detect(image, self.camera, self._targets, self._clock, dt)
        seen = self._lift(found)
        pairs = self._associate(seen, dt)
        for index, row in pairs.items():
            target = self._targets[index]
            target.shape, target.corners = _row(seen.shapes, row), seen.found.corners[row]
            target.detection = seen.detection(row)
            if target not in crossing:
                target.appearance.add(
                    seen.descriptions[row], min(self._clock - target.seen_at, FILTER_SECONDS)
                )
        self._step(self._targets, dt)
        for target in self._targets:
            self._reconsider_size(target)
            self._note(target, clear=target not in crossing)
        self._recognise()
        self._delete_lost(dt, has_image=image is not None)
        for row in self._unmatched(seen.found, list(pairs.values()), crossing):
            self._start(seen, row)
        self.tracks = [each.report(self.engine.classes[each.class_index].name) for each in self._targets]
        return [track for track in self.tracks if track.confirmed]

    def _predict(self, dt: float, pose: np.ndarray | None) -> None:
        """Move every target's shape and corners to this frame. The filters step once it has been seen."""
        steady = self._pose_known and pose is not None
        before, self._pose_known = self._pose, pose is not None
        self._pose = before if pose is None else pose
        travel = self._pose[:3, 3] - before[:3, 3]
        for target in self._targets:
            target.detection, target.skipped = None, False
            position, rotation, sides = target.shape
            unseen_for, was_crossing = self._clock - dt - target.seen_at, target.clear_at < target.seen_at
            doubts_filter = target.occluded or was_crossing or unseen_for > FILTER_SECONDS
            if not steady:  # Without the camera's motion, the best guess is the same place in the picture.
                turn = self._pose[:3, :3] @ before[:3, :3].T
                target.shape, target.course = Shapes(position @ turn.T, turn @ rotation, sides), None
            elif target.course and target.missing and doubts_filter:
                target.shape = target.course.at(self._clock)
            else:
                target.shape = Shapes(carried(position, target.estimate, dt, travel), rotation, sides)
        if self._targets:
            pixels = self._shapes().corners(self.camera, self._pose)
            for target, corners in zip(self._targets, pixels, strict=True):
                target.corners = corners

    def _lift(self, found: Detections) -> _Seen:
        found, lifted = detections.lift(self.engine, self.camera, found)
        turn, pose = self._pose[:3, :3], self._pose if self._pose_known else np.full((4, 4), np.nan)
        trusted = self.engine.trusted(lifted, self._pose, found.trust) if found.total else lifted
        observations = Observation(*trusted, found.sides, pose[None].repeat(found.total, axis=0))
        shapes = Shapes(lifted.position @ turn.T, turn @ lifted.rotation, found.sides)
        return _Seen(found, lifted, observations, shapes, describe(found.appearance, found.sides))

    def _associate(self, seen: _Seen, dt: float) -> dict[int, int]:
        """Each detected target's row. Followed tracks choose first, then lost ones, then tentative ones."""
        targets = self._targets
        if not targets or not seen.found.total:
            return {}
        ranges = np.concatenate([target.estimate.normalised_position for target in targets])
        covariance = np.concatenate([target.estimate.normalised_covariance for target in targets])
        confirmed = np.array([[target.confirmed] for target in targets])
        covariance += (np.where(confirmed, SPEED_ERROR, NEW_SPEED)[..., None] * dt) ** 2 * np.eye(3)
        relative = covariance / np.maximum((ranges**2).sum(axis=1), 1e-12)[:, None, None]
        cost = pairing_costs(self._shapes(), relative, seen.shapes)
        for own, target in zip(cost, targets, strict=True):
            if target.course:
                seconds = self._clock - target.course.time
                own[:] = with_course(own, target.course.at(self._clock), seconds, seen.shapes)
            if target.missing or target.clear_at < self._clock:
                own += target.appearance.costs(seen.descriptions)
            own += MISSING_COST * target.missing
        cost[np.array([[target.class_index] for target in targets]) != seen.found.class_index] = np.inf
        # A lost track's gate is wide. Matched together with the others, it would push them off their objects.
        lost = np.array([[target.missing and target.clear_at == self._clock] for target in targets])
        pairs: dict[int, int] = {}
        for rank in (confirmed & ~lost, confirmed & lost, ~confirmed):
            if rank.any() and len(pairs) < seen.found.total:
                cost[:, list(pairs.values())] = np.inf
                pairs |= assign(np.where(rank, cost, np.inf))
        return pairs

    def _reconsider_size(self, target: Target) -> None:
        if target.detection and self._pose_known and self.engine.sees_size:
            guess = self._guess(target.class_index, target.corners, target.detection)
            if guess.is_far_surer_than(target.guess):
                self._restart(target, target.detection, guess)

    def _restart(self, target: Target, detection: Detection, guess: Guess) -> None:
        target.guess, target.history = guess, History()
        target.estimate, target.state = self._started(target.class_index, detection, guess)

    def _note(self, target: Target, clear: bool) -> None:
        """Count a detection or a miss. A newly lost track is rolled back to before its occlusion began."""
        if target.detection is not None:
            if target.course and self._clock - target.seen_at > STALE_COURSE:
                target.course = target.course.through(self._clock, target.shape)
            target.hits, target.seen_at = target.hits + 1, self._clock
            target.missing = target.occluded = False
            if self._pose_known:
                target.history.add(Snapshot(self._clock, target.state, target.shape), clear)
        elif not (target.missing or target.skipped):
            target.missing = True
            if self._pose_known and (then := target.history.before_occlusion(target.shape)):
                target.state, target.occluded = then.state, True
                self._step([target], self._clock - then.time)

    def _step(self, targets: list[Target], dt: float) -> None:
        """One batched step of each motion's filter."""
        unseen = Observation.unseen(self._pose)
        for motion in {self._motion(target.class_index) for target in targets}:
            group = [target for target in targets if self._motion(target.class_index) == motion]
            rows = [t.detection.observation if t.detection and self._pose_known else unseen for t in group]
            seen, state = np.array([row is not unseen for row in rows]), _stacked([t.state for t in group])
            estimate, state = self.engine.step(
                motion, state, Observation(*_stacked(rows)), np.full(len(group), dt), seen
            )
            for row, target in enumerate(group):
                target.estimate, target.state = (
                    _row(estimate, row),
                    tuple([part[row : row + 1] for part in state]),
                )

    def _recognise(self) -> None:
        """A track that is confirmed now may be one that has left, or that is missing elsewhere."""
        new = [t for t in self._targets if t.hits == FRAMES_TO_CONFIRM and t.detection and self._pose_known]
        if not new:
            return
        gone = [each for each in (*self._ended, *self._targets) if each.missing]
        descriptions = np.array([each.appearance.mean for each in new])
        cost = np.full((len(gone), len(new)), np.inf)
        for own, old in zip(cost, gone, strict=True):
            distances = old.appearance.distances(descriptions)
            for column, target in enumerate(new):
                follows = 0 < target.born_at - old.seen_at < self.settings.remember
                if follows and old.class_index == target.class_index and distances[column] < SAME_OBJECT:
                    own[column] = distances[column]
        for row, column in assign(cost).items():
            self._take_over(new[column], gone[row])

    def _take_over(self, target: Target, old: Target) -> None:
        (self._targets if old in self._targets else self._ended).remove(old)
        target.id, target.appearance, target.track_score = old.id, old.appearance, old.track_score
        spread = math.hypot(old.estimate.size_spread[0], RECOGNISED_SPREAD)
        if target.detection and spread < target.guess.spread:
            size = np.linalg.norm(old.estimate.sides) / np.linalg.norm(target.detection.observation.sides)
            self._restart(target, target.detection, Guess(float(size), spread, old.guess.origin))

    def _delete_lost(self, dt: float, has_image: bool) -> None:
        survivors = []
        for target in self._targets:
            # A young track's velocity is too vague to coast on for long: it would match any new object.
            max_age = min(self.settings.coast, 4 * (target.seen_at - target.born_at) + 2 * dt)
            if not np.isfinite(target.estimate.position.sum() + target.estimate.normalised_covariance.sum()):
                log.warning("The estimator diverged on track %d, which ends here.", target.id)
            elif target.track_score <= MIN_TRACK_SCORE:
                continue
            elif not target.missing or self._clock - target.seen_at <= (
                max_age if target.confirmed or not has_image else 0
            ):
                survivors.append(target)
            elif target.confirmed:
                self._ended.append(target)
        self._targets = survivors

    def _unmatched(self, found: Detections, taken: list[int], crossing: list[Target]) -> list[int]:
        """The rows, best first, that no track explains."""
        if len(taken) == found.total or not self._pose_known:
            return []
        outlines, occupied = found.outlines, list(taken)
        cover = outlines.overlaps(outlines, box_cover)
        # Two objects that cross can pass for a third.
        in_crowd = (outlines.overlaps(outlines_of(crossing)) > CROSSING_IOU).any(axis=1)
        skipped = outlines_of([each for each in self._targets if each.is_between_crops])
        inside = (outlines.overlaps(skipped, box_cover) > MAX_BIRTH_COVER).any(axis=1)
        for row in np.flatnonzero((found.score >= self._min_score) & ~in_crowd & ~inside).tolist():
            if row not in occupied:
                occupied += [] if (cover[row, occupied] > MAX_BIRTH_COVER).any() else [row]
        return occupied[len(taken) :]

    def _start(self, seen: _Seen, row: int) -> None:
        class_index, corners = int(seen.found.class_index[row]), seen.found.corners[row]
        guess = self._guess(class_index, corners, detection := seen.detection(row))
        estimate, state = self._started(class_index, detection, guess)
        shape, appearance, now = _row(seen.shapes, row), Appearance(seen.descriptions[row]), self._clock
        self._targets.append(
            Target(
                self._births,
                class_index,
                guess,
                estimate,
                state,
                shape,
                corners,
                detection,
                appearance,
                now,
                now,
                now,
            )
        )
        self._births += 1

    def _started(self, class_index: int, detection: Detection, guess: Guess) -> tuple[Estimate, State]:
        size, spread = np.array([[guess.length], [guess.spread]], float)
        return self.engine.start(self._motion(class_index), detection.observation, size, spread)

    def _guess(self, class_index: int, corners: np.ndarray, detection: Detection) -> Guess:
        """Evaluation overrides this."""
        name = self.engine.classes[class_index].name
        return self.priors.of_object(name, detection.observation.sides[0], detection.looks)

    def _shapes(self) -> Shapes:
        return Shapes(*_stacked([target.shape for target in self._targets]))

    def _motion(self, class_index: int) -> str:
        return self.engine.classes[class_index].motion


Columns = TypeVar("Columns", Shapes, Lifted, Estimate, Observation)


def _row(columns: Columns, row: int) -> Columns:
    return type(columns)(*[column[row : row + 1] for column in columns])


def _stacked(rows: Sequence[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    return rows[0] if len(rows) == 1 else tuple(np.concatenate(parts) for parts in zip(*rows, strict=True))
