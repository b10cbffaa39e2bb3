"""Inputs on which to trace the graphs, and the comparison of two engines over a whole sequence."""

from collections.abc import Iterator

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from bbtrain.inference.engine import recording
from bbtrain.runtime.geometry import views
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import cuboid_corners
from bbtrain.runtime.geometry.rigid import invert, pose_from
from bbtrain.runtime.io.cuboid_table import TRUST
from bbtrain.runtime.io.overlay import colour_of, draw_cuboid
from bbtrain.runtime.tracking.engine import Engine, Observation

# Pixels or scores for the networks, which run in single precision; shares of the value for the rest.
NETWORK_TOLERANCE = 0.02
FILTER_TOLERANCE = 1e-4
FRAMES = 60
_CAMERA = Camera(640, 480, 420.0, 420.0, 319.5, 239.5)
_LOOKING_ALONG_X = np.array([-0.5, 0.5, -0.5, 0.5])
_COMPARED_CANDIDATES = 8


def example_inputs(engine: Engine) -> dict[str, tuple[np.ndarray, ...]]:
    """Arguments for each graph, of other sizes than those that `disagreements` uses."""
    calls: dict[str, list[tuple[np.ndarray, ...]]] = {}
    spy = recording(engine, calls)
    spy.graphs["finder"](_picture(96, 160, seed=0)[None])
    if spy.crop_size is not None:
        spy.graphs["refiner"](*_crops(spy, count=2))
    for motion in _motions(spy):
        _filter_flight(spy, motion, frames=3, count=2)
    return {name: own[-1] for name, own in calls.items()}


def disagreements(reference: Engine, other: Engine) -> dict[str, float]:
    """The largest difference in the networks' outputs, and in each motion's estimates over a flight."""
    gaps = {"finder": max(_finder_gap(reference, other, image) for image in _finder_inputs(reference))}
    if reference.crop_size is not None:
        gaps["refiner"] = max(
            float(np.nan_to_num(np.abs(ours - theirs), nan=np.inf).max())
            for crops in (_crops(reference, 1), _crops(reference, 5))
            for ours, theirs in zip(*(e.graphs["refiner"](*crops) for e in (reference, other)), strict=True)
        )
    for motion in _motions(reference):
        gaps[f"lift_and_{motion}_filter"] = max(
            _relative_gap(ours, theirs)
            for frames, count in ((FRAMES, 3), (4, 1))
            for ours, theirs in zip(
                *(_filter_flight(e, motion, frames, count) for e in (reference, other)), strict=True
            )
        )
    return gaps


def tolerance(part: str) -> float:
    return NETWORK_TOLERANCE if part in ("finder", "refiner") else FILTER_TOLERANCE


def _motions(engine: Engine) -> list[str]:
    return sorted({kind.motion for kind in engine.classes})


def _relative_gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.nan_to_num(np.abs(ours - theirs).max() / (np.abs(ours).max() + 1e-6), nan=np.inf))


def _finder_inputs(engine: Engine) -> Iterator[np.ndarray]:
    for seed, (height, width) in enumerate([(720, 1280), (640, 480), (50, 70)]):
        scale = views.finder_scale(width, height, engine.image_size)
        yield views.finder_input(_picture(height, width, seed), scale)[0][None]


def _finder_gap(reference: Engine, other: Engine, image: np.ndarray) -> float:
    """How far the best candidates are from their nearest twins. Near ties may swap, so the median counts."""
    ours, theirs = (
        np.concatenate(
            [output[0].reshape(output.shape[1], -1) for output in e.graphs["finder"](image)], axis=1
        )
        for e in (reference, other)
    )
    best = ours[np.argsort(-ours[:, 0])[:_COMPARED_CANDIDATES]]
    best = best[best[:, 0] > 0]
    gaps = np.nan_to_num(np.abs(best[:, None] - theirs), nan=np.inf).max(axis=2).min(axis=1)
    return float(max(np.median(gaps) if len(best) else 0, abs(ours[:, 0].max() - theirs[:, 0].max())))


def _picture(height: int, width: int, seed: int) -> np.ndarray:
    """Clouds of colour with a few cuboids drawn on them."""
    rng = np.random.default_rng(seed)
    image = cv2.resize(
        rng.integers(0, 256, (9, 12, 3), np.uint8), (width, height), interpolation=cv2.INTER_CUBIC
    )
    for index in range(4):
        pose = pose_from(rng.uniform([-2, -1, 4], [2, 1, 9]), Rotation.random(random_state=rng).as_quat())
        corners = _CAMERA.resized(width, height).project(cuboid_corners(pose, np.array([1, 0.8, 0.4])))
        draw_cuboid(image, corners, colour_of(index), thickness=3)
    return image


def _crops(engine: Engine, count: int) -> tuple[np.ndarray, np.ndarray]:
    side = engine.crop_size or 0
    crops = np.stack([_picture(side, side, seed) for seed in range(count)])
    return crops, np.arange(count, dtype=np.int64) % len(engine.classes)


def _filter_flight(engine: Engine, motion: str, frames: int, count: int) -> list[np.ndarray]:
    """Each estimated quantity over noisy circling flights, with a moving camera, uneven steps and misses."""
    rng = np.random.default_rng(0)
    steps = rng.uniform(0.03, 0.1, frames)
    sides, sigma = np.tile([1.0, 0.8, 0.3], (count, 1)), np.full((count, 8, 2), 0.5)
    # Every other object's corners fit far better than their sigma says, as a network's do.
    noise = sigma * np.resize([1.0, 0.2], count)[:, None, None]
    estimates = []
    state: tuple[np.ndarray, ...] = ()
    for frame, time in enumerate(steps.cumsum()):
        phase = 1.5 * time + np.arange(count)
        outward = np.stack([np.cos(phase), np.sin(phase), 0 * phase], axis=1)
        tilt = Rotation.from_rotvec(np.cross(outward, [0, 0, 1.0]) * np.arctan(1.5**2 / 9.81))
        world_from_object = pose_from(outward + np.array([5, 0, 0.5]), tilt.as_quat())
        world_from_camera = pose_from(np.array([0, 0.5 * np.sin(2 * time), 0]), _LOOKING_ALONG_X)
        corners = _CAMERA.project(cuboid_corners(invert(world_from_camera) @ world_from_object, 0.5 * sides))
        lifted = engine.lift(*_CAMERA.sightings(rng.normal(corners, noise), sigma), sides)
        lifted = engine.trusted(lifted, world_from_camera, rng.normal(0, 0.02, (count, len(TRUST))))
        observation = Observation(*lifted, sides, np.tile(world_from_camera, (count, 1, 1)))
        if frame == 0:
            estimate, state = engine.start(
                motion, observation, np.linspace(0.3, 1, count), np.full(count, 0.7)
            )
        else:
            seen = (rng.random(count) > 0.1) & (frame % 10 != 2) | (frame == 1)
            estimate, state = engine.step(motion, state, observation, np.full(count, steps[frame]), seen)
        estimates.append([*lifted, *estimate])
    return [np.array(column, dtype=np.float64) for column in zip(*estimates, strict=True)]
