"""What the tracker remembers of one object, and what it reports."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .appearance import Appearance
from .association import Shapes
from .engine import Estimate, Lifted, Observation, State
from .occlusion import Course, History
from .outlines import Outlines
from .priors import Guess

FRAMES_TO_CONFIRM = 3


class Detection(NamedTuple):
    """What one frame showed of a track, beside its corners."""

    score: float
    sigma: np.ndarray
    observation: Observation  # One row. Its world_from_camera is NaN where the pose was unknown.
    lifted: Lifted  # The pose of the corners, before `trust` made the observation of it.
    trust: np.ndarray
    looks: np.ndarray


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
    missing: bool = False  # Whether it coasts because it was not found, and not merely between two crops.
    guess: Guess | None = None  # Where its size started.

    @property
    def size_from(self) -> str:
        """What the size rests on: "guess", "given", "looks" or "motion"."""
        return "motion" if self.observable else self.guess.source if self.guess else "guess"


@dataclass(eq=False)
class Target:
    """Estimate, state and shape keep their batch axis, of one row."""

    id: int
    class_index: int
    guess: Guess
    estimate: Estimate
    state: State
    shape: Shapes  # The last detection, carried forward by the filter.
    corners: np.ndarray
    detection: Detection | None
    appearance: Appearance
    born_at: float
    seen_at: float
    clear_at: float  # When it last overlapped no other.
    hits: int = 1
    missing: bool = False  # It was looked for, and has not been found since.
    skipped: bool = False  # It is not looked for in this frame.
    occluded: bool = False
    track_score: int = 0
    history: History = field(default_factory=History)
    course: Course | None = None  # While it is missing, or crosses another.

    @property
    def confirmed(self) -> bool:
        return self.hits >= FRAMES_TO_CONFIRM

    @property
    def in_view(self) -> bool:
        return math.isfinite(self.corners[0, 0])

    @property
    def awaits_crop(self) -> bool:
        """The refiner can take the occluder for the object, so an occluded track waits for the finder."""
        return self.in_view and not self.occluded

    @property
    def is_between_crops(self) -> bool:
        """Not looked for in this frame, and taken to be where it is expected."""
        return self.skipped and not self.missing

    def report(self, class_name: str) -> Track:
        estimate = self.estimate
        return Track(
            id=self.id,
            class_name=class_name,
            confirmed=self.confirmed,
            position=estimate.position[0],
            velocity=estimate.velocity[0],
            acceleration=estimate.acceleration[0],
            position_covariance=estimate.position_covariance[0],
            rotation=estimate.rotation[0],
            sides=estimate.sides[0],
            depth=float(estimate.depth[0]),
            depth_sigma=float(estimate.depth_sigma[0]),
            observable=bool(estimate.observable[0]),
            corners=self.corners,
            detection=self.detection,
            size_spread=float(estimate.size_spread[0]),
            missing=self.missing,
            guess=self.guess,
        )


def outlines_of(targets: list[Target]) -> Outlines:
    corners = np.array([each.corners for each in targets]).reshape(-1, 8, 2)
    return Outlines(corners, np.array([each.class_index for each in targets], np.int64))
