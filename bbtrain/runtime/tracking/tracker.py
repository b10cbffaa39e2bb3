"""The tracking loop: frames, times and camera poses in; metric tracks with their covariance out."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from ..errors import InputError
from ..geometry.camera import Camera
from ..geometry.cuboid import apparent_size, bounding_boxes, box_cover
from . import detections
from .assignment import assign
from .association import Shapes, moved_like, pairing_costs
from .detections import Detections
from .engine import Engine, Estimate, Lifted, Observation, State, check_range
from .faults import StreamGuard
from .occlusion import History, Snapshot

FRAMES_TO_CONFIRM = 3
MIN_REFINER_SCORE = 0.3  # Below this, the crop no longer holds the object.
RECROP_SHIFT = 0.15  # A crop that was off by this share of the object's size is cut again.
# A detection that lies further inside a tracked or better one is likely a part of it, and starts no track.
MAX_BIRTH_COVER = 0.6
LOW_SCORE_SHARE = 0.5  # Of min_score. Such a detection can continue a track, but cannot start one.
# The refiner can lock onto background, so each run of the finder scores the tracks: up by 1 if one of its
# detections overlaps the track, and down by 1 if none does. A track is deleted at the lowest score.
TRACK_SCORE_IOU, MIN_TRACK_SCORE, MAX_TRACK_SCORE = 0.3, -3, 20
SEARCH_SHARE = 0.25  # Of find_interval, while there is no track, or one in view is missing.
# What was occluded a frame ago is about ten times less likely to show now. Costs are twice a logarithm.
OCCLUSION_COST = 2 * math.log(10)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrackerSettings:
    size: float | Mapping[str, float] | None = None  # The guess at the length in metres, or one per class.
    size_spread: float = 0.7  # The standard deviation of the guess's logarithm.
    min_score: float | None = None  # What a detection needs to start a track; None is the detector's own.
    find_interval: float = 0.5  # Seconds between runs of the finder while no track is missing.
    coast: float = 2.0  # Seconds for which a track outlives its last detection.

    def __post_init__(self) -> None:
        sizes = self.size.values() if isinstance(self.size, Mapping) else [self.size]
        for size in sizes:
            check_range("size", 1.0 if size is None else size, 1e-4, 1e4)
        check_range("size_spread", self.size_spread, 0, 5)
        check_range("find_interval", self.find_interval, 0, 3600)
        check_range("coast", self.coast, 1e-3, 3600)


class Detection(NamedTuple):
    """What one frame showed of a track, beside its corners."""

    score: float
    sigma: np.ndarray
    observation: Observation  # One row. Its world_from_camera is NaN where the pose was unknown.
    lifted: Lifted  # The pose of the corners, before `trust` made the observation of it.
    trust: np.ndarray


@dataclass(frozen=True)
class Track:
    """One object at one time, in metres and in the world frame."""

    id: int
    class_name: str
    confirmed: bool
    position: np.ndarray
    velocity: np.ndarray
    acceleration: np.ndarray
    position_covariance: np.ndarray
    rotation: np.ndarray  # world_from_object
    sides: np.ndarray
    depth: float
    depth_sigma: float
    observable: bool  # Whether motion, and no longer the guess, fixes the size.
    corners: np.ndarray  # Pixels as detected or, while coasting, as predicted; NaN out of view.
    detection: Detection | None  # None while coasting.
    size_spread: float = math.nan  # The standard deviation of the length's logarithm.


@dataclass
class _Target:
    """What the tracker remembers of a track. Estimate and state keep their batch axis, of one row."""

    id: int
    class_index: int
    estimate: Estimate
    state: State
    shape: Shapes  # The last detection, carried forward by the filter.
    corners: np.ndarray
    detection: Detection | None
    hits: int = 1
    age: float = 0.0
    unseen_for: float = 0.0
    track_score: int = 0
    history: History = field(default_factory=History)
    drift: np.ndarray | None = None  # The shape's velocity in lengths a second, while it is occluded.

    @property
    def confirmed(self) -> bool:
        return self.hits >= FRAMES_TO_CONFIRM

    @property
    def in_view(self) -> bool:
        return math.isfinite(self.corners[0, 0])


class Tracker:
    """Follows every object of the engine's classes through one camera's frames."""

    def __init__(self, engine: Engine, camera: Camera, settings: TrackerSettings | None = None) -> None:
        self.engine, self.settings = engine, settings or TrackerSettings()
        self.tracks: list[Track] = []  # As of the last frame, with those not yet confirmed.
        self.finder_runs = 0
        self._sizes = _sizes_by_class(engine, self.settings.size)
        self._min_score = engine.lowest_score(self.settings.min_score)
        self._guard = StreamGuard(camera, self.settings.coast)
        self._targets: list[_Target] = []
        self._births = 0
        self._clock, self._since_finder = 0.0, math.inf
        self._pose, self._pose_known = np.eye(4), False

    def update(
        self, image: np.ndarray | None, time: float, world_from_camera: np.ndarray | None
    ) -> list[Track]:
        """The confirmed tracks after a BGR frame. None stands for a broken frame or an unknown pose."""
        dt = self._guard.elapsed(time)
        image, pose = self._guard.picture(image), self._guard.pose(world_from_camera)
        if dt > self.settings.coast:
            self._targets = []
        self._clock, self._since_finder = self._clock + dt, self._since_finder + dt
        predictions = self._predict(dt, pose)

        found = Detections.none() if image is None else self._detect(image)
        found, lifted = detections.lift(self.engine, self._guard.camera, found)
        turn = self._pose[:3, :3]
        shapes = Shapes(lifted.position @ turn.T, turn @ lifted.rotation, found.sides)
        pairs = self._associate(predictions, found, shapes)
        for index, row in pairs.items():
            target = self._targets[index]
            target.shape, target.corners = _row(shapes, row), found.corners[row]
            target.detection, target.drift = self._detection(found, lifted, row), None
        self._correct(dt, predictions)
        if self._pose_known:
            self._roll_back_occlusions()
        self._delete_lost(dt, has_image=image is not None)
        for row in self._unmatched(found, list(pairs.values())):
            self._start(found, lifted, shapes, row)
        self.tracks = [self._report(target) for target in self._targets]
        return [track for track in self.tracks if track.confirmed]

    def _predict(self, dt: float, pose: np.ndarray | None) -> list[tuple[Estimate, State]]:
        """Move every target's shape and corners to this frame. The filters' states are not changed yet."""
        steady = self._pose_known and pose is not None
        before, self._pose_known = self._pose, pose is not None
        self._pose = before if pose is None else pose
        for target in self._targets:
            target.detection = None
        predictions = self._step(self._targets, dt)
        for target, (prediction, _) in zip(self._targets, predictions, strict=True):
            position, rotation, sides = target.shape
            if steady and target.drift is not None:
                target.shape = Shapes(position + dt * target.drift, rotation, sides)
            elif steady:
                move = target.estimate.normalised_position[0], prediction.normalised_position[0]
                target.shape = Shapes(moved_like(position[0], *move)[None], rotation, sides)
            else:  # Without the camera's motion, the best guess is the same place in the picture.
                turn = self._pose[:3, :3] @ before[:3, :3].T
                target.shape = Shapes(position @ turn.T, turn @ rotation, sides)
        if self._targets:
            pixels = self._shapes().corners(self._guard.camera, self._pose)
            for target, corners in zip(self._targets, pixels, strict=True):
                target.corners = corners
        return predictions

    def _detect(self, image: np.ndarray) -> Detections:
        """The refiner at each prediction, and the finder if it is due."""
        refined, held = self._refine_tracks(image)
        missing = [target for index, target in enumerate(self._targets) if index not in held]
        searching = not self._targets or any(target.in_view for target in missing)
        interval = self.settings.find_interval * (SEARCH_SHARE if searching else 1)
        just_lost = any(target.confirmed and not target.unseen_for for target in missing)
        if not (self.engine.crop_size is None or just_lost or self._since_finder >= interval):
            return detections.suppress_duplicates(refined)
        self._since_finder = 0.0
        self.finder_runs += 1
        found = detections.find(self.engine, image, LOW_SCORE_SHARE * self._min_score)
        overlaps = found.overlaps(refined)
        unexplained = overlaps.max(axis=1, initial=0) <= detections.SAME_OBJECT_IOU
        found = found.rows(unexplained & (found.score >= self._score_thresholds(found, missing)))
        found = detections.refine_twice(self.engine, image, self._guard.camera, found)
        found = found.rows(found.score >= self._score_thresholds(found, missing))
        # A rough box counts too, if it overlaps the track once it is refined.
        detected = np.vstack([overlaps, found.overlaps(refined)]).max(axis=0, initial=0) > TRACK_SCORE_IOU
        for index, hit in zip(held, detected, strict=True):
            target = self._targets[index]
            target.track_score = min(target.track_score + (1 if hit else -1), MAX_TRACK_SCORE)
        return detections.suppress_duplicates(Detections.joined([refined, found]))

    def _score_thresholds(self, found: Detections, missing: list[_Target]) -> np.ndarray:
        """The score that each detection needs, which is lower near a confirmed track that is missing."""
        expected = np.array([each.corners for each in missing if each.confirmed]).reshape(-1, 8, 2)
        gaps = np.linalg.norm(found.corners.mean(axis=1)[:, None] - expected.mean(axis=1), axis=-1)
        return self._min_score * np.where((gaps < apparent_size(expected)).any(axis=1), LOW_SCORE_SHARE, 1)

    def _refine_tracks(self, image: np.ndarray) -> tuple[Detections, list[int]]:
        """What the refiner finds at the predictions, and the indices of the targets that it holds."""
        # The refiner can take the occluder for the object, so an occluded track waits for the finder.
        in_view = [index for index, each in enumerate(self._targets) if each.in_view and each.drift is None]
        if self.engine.crop_size is None or not in_view:
            return Detections.none(), []
        aims = np.array([self._targets[index].corners for index in in_view])
        classes = np.array([self._targets[index].class_index for index in in_view])
        found = detections.refine(self.engine, image, self._guard.camera, aims, classes)
        shift = np.linalg.norm((found.corners - aims).mean(axis=1), axis=1)
        off = shift > RECROP_SHIFT * apparent_size(aims)
        if off.any():
            again = detections.refine(
                self.engine, image, self._guard.camera, found.corners[off], classes[off]
            )
            for column, better in zip(found, again, strict=True):
                column[off] = better
        held = found.score >= MIN_REFINER_SCORE
        return found.rows(held), np.array(in_view)[held].tolist()

    def _associate(
        self, predictions: list[tuple[Estimate, State]], found: Detections, shapes: Shapes
    ) -> dict[int, int]:
        """Each detected target's row. Confirmed tracks are matched first, and tentative ones after."""
        if not self._targets or not found.total:
            return {}
        ranges = np.concatenate([estimate.normalised_position for estimate, _ in predictions])
        covariance = np.concatenate([estimate.normalised_covariance for estimate, _ in predictions])
        relative = covariance / np.maximum((ranges**2).sum(axis=1), 1e-12)[:, None, None]
        cost = pairing_costs(self._shapes(), relative, shapes)
        cost += OCCLUSION_COST * np.array([[target.unseen_for > 0] for target in self._targets])
        cost[np.array([[target.class_index] for target in self._targets]) != found.class_index] = np.inf
        confirmed = np.array([[target.confirmed] for target in self._targets])
        pairs = assign(np.where(confirmed, cost, np.inf))
        if confirmed.all():
            return pairs
        cost[:, list(pairs.values())] = np.inf
        return pairs | assign(np.where(confirmed, np.inf, cost))

    def _correct(self, dt: float, predictions: list[tuple[Estimate, State]]) -> None:
        """Step the detected targets again, from the same states, now with their measurements."""
        measured = []
        for target, prediction in zip(self._targets, predictions, strict=True):
            if target.detection is not None and self._pose_known:
                measured.append(target)
            else:
                target.estimate, target.state = prediction
        for target, corrected in zip(measured, self._step(measured, dt), strict=True):
            target.estimate, target.state = corrected

    def _roll_back_occlusions(self) -> None:
        """Roll a newly lost track back to before its occlusion began, and coast from there."""
        for target in self._targets:
            if target.detection is not None:
                target.history.add(Snapshot(self._clock, target.state, target.shape))
            elif not target.unseen_for and (snapshot := target.history.before_occlusion(target.shape)):
                then, target.drift = snapshot
                elapsed, target.state = self._clock - then.time, then.state
                ((target.estimate, target.state),) = self._step([target], elapsed)
                target.shape = then.shape._replace(position=then.shape.position + elapsed * target.drift)

    def _step(self, targets: list[_Target], dt: float) -> list[tuple[Estimate, State]]:
        """One batched step of each motion's filter."""
        results = {}
        unseen = Observation.unseen(self._pose)
        for motion in {self._motion(target.class_index) for target in targets}:
            group = [target for target in targets if self._motion(target.class_index) == motion]
            rows = [unseen if target.detection is None else target.detection.observation for target in group]
            seen = np.array([target.detection is not None for target in group])
            state = _stacked([target.state for target in group])
            estimate, state = self.engine.step(
                motion, state, Observation(*_stacked(rows)), np.full(len(group), dt), seen
            )
            for row, target in enumerate(group):
                results[target.id] = _row(estimate, row), tuple(part[row : row + 1] for part in state)
        return [results[target.id] for target in targets]

    def _delete_lost(self, dt: float, has_image: bool) -> None:
        survivors = []
        for target in self._targets:
            if target.detection is None:
                target.unseen_for += dt
            else:
                target.hits, target.age, target.unseen_for = target.hits + 1, target.age + dt, 0.0
            # A young track's velocity is too vague to coast on for long: it would match any new object.
            max_age = min(self.settings.coast, 4 * target.age + 2 * dt)
            if not np.isfinite(target.estimate.position.sum() + target.estimate.normalised_covariance.sum()):
                log.warning("The estimator diverged on track %d, which ends here.", target.id)
            elif target.track_score <= MIN_TRACK_SCORE:
                continue
            elif target.unseen_for <= (max_age if target.confirmed or not has_image else 0):
                survivors.append(target)
        self._targets = survivors

    def _unmatched(self, found: Detections, taken: list[int]) -> list[int]:
        """The rows, best first, that no track explains."""
        if len(taken) == found.total or not self._pose_known:
            return []
        boxes, occupied = bounding_boxes(found.corners), list(taken)
        cover = box_cover(boxes, boxes) * (found.class_index[:, None] == found.class_index)
        for row in range(found.total):
            if row not in occupied and found.score[row] >= self._min_score:
                occupied += [] if (cover[row, occupied] > MAX_BIRTH_COVER).any() else [row]
        return occupied[len(taken) :]

    def _start(self, found: Detections, lifted: Lifted, shapes: Shapes, row: int) -> None:
        class_index, detection = int(found.class_index[row]), self._detection(found, lifted, row)
        size = self._size_guess(class_index, found.corners[row])
        guess = np.array([size]), np.array([float(self.settings.size_spread)])
        estimate, state = self.engine.start(self._motion(class_index), detection.observation, *guess)
        self._targets.append(
            _Target(
                self._births, class_index, estimate, state, _row(shapes, row), found.corners[row], detection
            )
        )
        self._births += 1

    def _size_guess(self, class_index: int, corners: np.ndarray) -> float:
        """The length from which a new track starts. Evaluation overrides this."""
        return self._sizes[class_index]

    def _detection(self, found: Detections, lifted: Lifted, row: int) -> Detection:
        pose = self._pose[None] if self._pose_known else np.full((1, 4, 4), np.nan)
        lifted = _row(lifted, row)
        trusted = self.engine.trusted(lifted, self._pose, found.trust[row : row + 1])
        observation = Observation(*trusted, found.sides[row : row + 1], pose)
        return Detection(float(found.score[row]), found.sigma[row], observation, lifted, found.trust[row])

    def _report(self, target: _Target) -> Track:
        estimate = target.estimate
        return Track(
            id=target.id,
            class_name=self.engine.classes[target.class_index].name,
            confirmed=target.confirmed,
            position=estimate.position[0],
            velocity=estimate.velocity[0],
            acceleration=estimate.acceleration[0],
            position_covariance=estimate.position_covariance[0],
            rotation=estimate.rotation[0],
            sides=estimate.sides[0],
            depth=float(estimate.depth[0]),
            depth_sigma=float(estimate.depth_sigma[0]),
            observable=bool(estimate.observable[0]),
            corners=target.corners,
            detection=target.detection,
            size_spread=float(estimate.size_spread[0]),
        )

    def _shapes(self) -> Shapes:
        return Shapes(*_stacked([target.shape for target in self._targets]))

    def _motion(self, class_index: int) -> str:
        return self.engine.classes[class_index].motion


Columns = TypeVar("Columns", Shapes, Lifted, Estimate)


def _row(columns: Columns, row: int) -> Columns:
    return type(columns)(*[column[row : row + 1] for column in columns])


def _stacked(rows: Sequence[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, ...]:
    return rows[0] if len(rows) == 1 else tuple(np.concatenate(parts) for parts in zip(*rows, strict=True))


def _sizes_by_class(engine: Engine, size: float | Mapping[str, float] | None) -> list[float]:
    names = [kind.name for kind in engine.classes]
    given = size if isinstance(size, Mapping) else dict.fromkeys(names, size)
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"size= names {unknown[0]}, but the model's classes are {', '.join(names)}.")
    sizes = []
    for name, length in zip(names, engine.lengths, strict=True):
        guess = given.get(name) or length
        if guess is None:
            raise InputError(f"The training labels gave no length for {name}; give size= in metres.")
        sizes.append(float(guess))
    return sizes
