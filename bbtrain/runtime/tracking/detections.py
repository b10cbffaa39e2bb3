"""From a frame to lifted cuboids: the finder, the refiner's passes and the lift."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry import views
from ..geometry.camera import Camera
from ..geometry.cuboid import apparent_size
from ..geometry.rigid import quaternion_of
from ..io.cuboid_table import LOOKS, TRUST, Cuboids
from .engine import Engine, Lifted
from .outlines import Outlines

SAME_OBJECT_IOU = 0.6
PREFILTER_SHARE = 0.25  # Of min_score. What the first pass scores lower is dropped.
# A small object's corner errors are correlated, towards a typical pose, so its residual understates them.
# Sigma's floor is this share of the size up to the first size in pixels, and falls to zero at the second.
SMALL_SIZES, SMALL_SIGMA = (16, 24), 0.2
_ASPECT_TOLERANCE = 0.01

log = logging.getLogger(__name__)


class Detections(NamedTuple):
    """A row per object, in the frame's pixels."""

    score: np.ndarray
    class_index: np.ndarray
    corners: np.ndarray
    sigma: np.ndarray
    sides: np.ndarray
    trust: np.ndarray  # NaN without a trust head.
    appearance: np.ndarray  # Without columns, unless the refiner gives it.
    looks: np.ndarray  # The diagonal in metres and its spread; NaN without a size head.

    @staticmethod
    def none() -> Detections:
        return _NONE

    @staticmethod
    def of(**columns: np.ndarray) -> Detections:
        count = len(columns["score"])
        widths = {"trust": len(TRUST), "appearance": 0, "looks": len(LOOKS)}
        return Detections(**{name: np.full((count, n), np.nan) for name, n in widths.items()} | columns)

    @staticmethod
    def joined(parts: Sequence[Detections]) -> Detections:
        parts = [part for part in parts if part.total] or [_NONE]
        return Detections(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    @property
    def total(self) -> int:
        return len(self.score)

    def rows(self, selection: np.ndarray | list[int]) -> Detections:
        return Detections(*(column[selection] for column in self))

    @property
    def outlines(self) -> Outlines:
        return Outlines(self.corners, self.class_index)


_NONE = Detections.of(
    score=np.zeros(0),
    class_index=np.zeros(0, np.int64),
    corners=np.zeros((0, 8, 2)),
    sigma=np.zeros((0, 8, 2)),
    sides=np.zeros((0, 3)),
)


def find(engine: Engine, image: np.ndarray, min_score: float, box: np.ndarray | None = None) -> Detections:
    """In the whole frame, or in the part that `box` names, at the whole frame's scale."""
    found = Detections.of(**views.find(engine.graphs["finder"], image, engine.image_size, min_score, box))
    return found.rows(np.isfinite(found.corners).all(axis=(1, 2)))


def refine(
    engine: Engine,
    image: np.ndarray,
    camera: Camera,
    corners: np.ndarray,
    class_index: np.ndarray,
    offsets: np.ndarray | None = None,
) -> Detections:
    """One pass of the refiner, aimed at `corners`. The scores are the refiner's alone."""
    if engine.crop_size is None or not len(corners):
        return Detections.none()
    refiner = engine.graphs["refiner"], engine.refiner_outputs
    refined = views.refine(*refiner, image, camera, corners, class_index, engine.crop_size, offsets)
    failed = ~np.isfinite(refined["corners"]).all(axis=(1, 2))
    refined["corners"][failed], refined["score"][failed] = corners[failed], 0.0
    return Detections.of(class_index=class_index, **refined)


def aimed(
    engine: Engine, image: np.ndarray, camera: Camera, found: Detections, min_score: float
) -> Detections:
    """The finder's detections at the corners of a first refiner pass, less those that it rules out."""
    first = refine(engine, image, camera, found.corners, found.class_index)
    return found._replace(corners=first.corners).rows(
        found.score * first.score >= PREFILTER_SHARE * min_score
    )


def refine_twice(
    engine: Engine, image: np.ndarray, camera: Camera, found: Detections, min_score: float
) -> Detections:
    """Two refiner passes, the second aimed by the first. A score is the product of both networks'."""
    if engine.crop_size is None:
        return found
    found = aimed(engine, image, camera, found, min_score)
    second = refine(engine, image, camera, found.corners, found.class_index)
    return second._replace(score=found.score * second.score)


def suppress_duplicates(found: Detections) -> Detections:
    """Non-maximum suppression, best first. The refiner can move two detections onto one object."""
    if found.total < 2:
        return found
    found = found.rows(np.argsort(-found.score, kind="stable"))
    repeats = np.triu(found.outlines.overlaps(found.outlines) > SAME_OBJECT_IOU, k=1)
    kept = np.ones(found.total, dtype=bool)
    for row in np.flatnonzero(repeats.any(axis=1)):
        if kept[row]:
            kept &= ~repeats[row]
    return found.rows(kept)


def least_sigma(size: Any) -> Any:
    """Sigma's floor as a share of an apparent size in pixels, which may be an array or a tensor."""
    small, clear = SMALL_SIZES
    return SMALL_SIGMA * ((clear - size) / (clear - small)).clip(0, 1)


def lift(engine: Engine, camera: Camera, found: Detections) -> tuple[Detections, Lifted]:
    """The detections to which a cuboid can be fitted, and their poses."""
    if not found.total:
        return found, Lifted(np.zeros((0, 3, 3)), np.zeros((0, 3)), np.zeros((0, 6, 6)), np.zeros(0))
    corners, sigma, sides = (
        column.astype(np.float64) for column in (found.corners, found.sigma, found.sides)
    )
    size = apparent_size(corners)
    sigma = np.maximum(sigma, (size * least_sigma(size))[:, None, None])
    found = found._replace(corners=corners, sigma=sigma, sides=sides / sides[:, :1])
    lifted = engine.lift(*camera.sightings(corners, sigma), found.sides)
    finite = np.isfinite(lifted.covariance.sum(axis=(1, 2)) + lifted.position.sum(axis=1) + lifted.misfit)
    if finite.all():
        return found, lifted
    return found.rows(finite), Lifted(*(column[finite] for column in lifted))


def as_cuboids(engine: Engine, found: Detections, lifted: Lifted) -> Cuboids:
    if not found.total:
        return Cuboids.empty()
    return Cuboids.of(
        found.corners,
        classes=np.array([engine.classes[index].name for index in found.class_index]),
        score=found.score,
        sigma=found.sigma,
        trust=found.trust,
        looks=found.looks,
        sides=found.sides,
        position=lifted.position,
        quaternion=quaternion_of(lifted.rotation),
    )


def camera_for(camera: Camera, image: np.ndarray) -> Camera:
    """The calibration at the frame's size. A frame may be a scaled picture, but not a cropped one."""
    height, width = image.shape[:2]
    if camera.width is None or camera.height is None:
        return camera.resized(width, height)
    if (width, height) == camera.size:
        return camera
    sizes = f"The frame is {width}x{height} but the calibration is for {camera.width}x{camera.height}"
    if abs(width * camera.height / (height * camera.width) - 1) > _ASPECT_TOLERANCE:
        raise InputError(f"{sizes}; give camera= a calibration of these frames.")
    log.warning("%s, so the calibration is scaled to fit.", sizes)
    return camera.resized(width, height)
