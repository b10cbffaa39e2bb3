"""A simulated detector, for the estimators' tests and measurements."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from bbtrain.evaluation.scenario import Scenario
from bbtrain.filters.interface import Measurement, measure
from bbtrain.geometry.lift import lift_pixels
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS
from bbtrain.simulation.disturbances import wandering

CAMERA = Camera(1280, 720, 900.0, 900.0, 640.0, 360.0)


@dataclass(frozen=True)
class DetectorErrors:
    """Standard deviations of a detector's errors. The drifts wander smoothly, as with the viewpoint."""

    pixels: float = 1.0
    depth_drift: float = 0.0  # A share of the depth.
    centre_drift: float = 0.0  # In lengths.
    turn_drift: float = 0.0  # Radians about each axis.
    side_drift: float = 0.0  # A share of each side.
    drift_time: float = 1.0  # Seconds.
    missed: float = 0.05  # A share of the frames, as is the next.
    outliers: float = 0.0  # These are boxes of any attitude, up to twice as near or far, a few lengths off.
    gap: float = 0.0  # Seconds unseen in every eight.
    bursts: float = 0.0  # The share of half seconds unseen.
    roughness: float = 0.0  # The share of the drifts' variance that is Gauss-Markov noise, and not smooth.
    flicker: float = 0.0  # White errors of the whole cuboid, as a multiple of the drifts.
    pitch: float = 1.0  # The errors of the tilt towards the camera, as a multiple of the others.
    shrink: float = 0.0  # The share of that tilt that is lost. A third as much is lost across.
    flips: float = 0.0  # The share of quarter seconds in which a flat view is seen from above for below.
    stated: float | None = None  # The sigma that the corners claim, in pixels, if not `pixels`.
    pose_jitter: float = 0.0  # Radians about each axis of the camera's logged attitude, as is the next.
    pose_drift: float = 0.0
    swell: float = 0.0  # The logarithm by which the range grows for a second, every few, and often at first.
    time_jitter: float = 0.0  # Seconds by which a frame is earlier or later than its stamp.
    zoom: float = 1.0  # The true focal length over the calibrated one.


DRIFTING = DetectorErrors(depth_drift=0.03, centre_drift=0.015, turn_drift=0.04, side_drift=0.04)


def detect(scenarios: Sequence[Scenario], errors: DetectorErrors, seed: int) -> Measurement:
    """Lifted detections [time, track] by a camera that turns to face its target. Short tracks end unseen."""
    rng = np.random.default_rng(seed)
    tracks = [_detect_one(scenario, errors, rng) for scenario in scenarios]
    return Measurement(
        *(torch.from_numpy(padded([part.numpy() for part in field])) for field in zip(*tracks, strict=True))
    )


def padded(tracks: Sequence[np.ndarray]) -> np.ndarray:
    """Tracks side by side as [time, track, ...]. Short ones repeat their last row, or end false."""
    longest = max(map(len, tracks))
    mode = "constant" if tracks[0].dtype == bool else "edge"
    widths = [[(0, longest - len(track))] + [(0, 0)] * (track.ndim - 1) for track in tracks]
    return np.stack([np.pad(track, width, mode) for track, width in zip(tracks, widths, strict=True)], 1)


def _detect_one(scenario: Scenario, errors: DetectorErrors, rng: np.random.Generator) -> Measurement:
    times, count, length = scenario.times, len(scenario.times), scenario.sides[0]
    dt = times[1] - times[0]
    drift = _smooth_noise(rng, count, 10, errors.drift_time / dt)
    offset = scenario.position - scenario.camera
    world_from_camera = _facing(scenario.camera, offset)
    (others,) = rng.spawn(1)
    rough = wandering(others, count, 10, errors.drift_time / dt)
    drift = np.sqrt(1 - errors.roughness) * drift + np.sqrt(errors.roughness) * rough
    drift += errors.flicker * others.normal(size=drift.shape)
    offset = offset * np.exp(errors.depth_drift * drift[:, :1]) + errors.centre_drift * length * drift[:, 1:4]
    rotation = scenario.rotation @ Rotation.from_rotvec(errors.turn_drift * drift[:, 4:7]).as_matrix()
    rotation = _as_a_network_tilts(rotation, scenario.rotation, world_from_camera[:, :3, 0], errors)
    if errors.flips:
        flipped = (
            others.random(int(4 * np.ptp(times)) + 1)[(4 * (times - times[0])).astype(int)] < errors.flips
        )
        along = (rotation[:, :, 2] * _unit(offset)).sum(1, keepdims=True)
        turn = 2 * np.arcsin(along) * _unit(np.cross(offset, rotation[:, :, 2])) * (abs(along) < 0.45)
        rotation = Rotation.from_rotvec(turn * flipped[:, None]).as_matrix() @ rotation
    sides = scenario.sides * np.exp(errors.side_drift * drift[:, 7:])
    (later,) = others.spawn(1)
    offset = offset + np.gradient(scenario.position, dt, axis=0) * later.normal(
        0, errors.time_jitter, (count, 1)
    )
    offset = offset * np.exp(errors.swell * _bumps(later, times - times[0]))[:, None]

    outliers = rng.random(count) < errors.outliers
    strayed = offset * 2 ** rng.uniform(-1, 1, (count, 1)) + length * rng.normal(size=(count, 3))
    offset = np.where(outliers[:, None], strayed, offset)
    rotation = np.where(
        outliers[:, None, None], Rotation.from_quat(rng.normal(size=(count, 4))).as_matrix(), rotation
    )
    seen = (rng.random(count) >= errors.missed) & ((times - times[0]) % 8 < 8 - errors.gap)
    seen &= others.random(int(2 * np.ptp(times)) + 1)[(2 * (times - times[0])).astype(int)] >= errors.bursts
    seen[0] = True

    corners = (UNIT_CORNERS * sides[:, None]) @ rotation.transpose(0, 2, 1) + offset[:, None]
    pixels = CAMERA.project(corners @ world_from_camera[:, :3, :3]) + errors.pixels * rng.normal(
        size=(count, 8, 2)
    )
    pixels = pixels + (errors.zoom - 1) * (pixels - [CAMERA.cx, CAMERA.cy])
    pixels, ratios = torch.from_numpy(pixels), torch.from_numpy(sides)
    lifted = lift_pixels(CAMERA, pixels, torch.full_like(pixels, errors.stated or errors.pixels), ratios)
    turn = errors.pose_jitter * others.normal(size=(count, 3))
    turn += errors.pose_drift * _smooth_noise(others, count, 3, 1 / dt)
    world_from_camera[:, :3, :3] @= Rotation.from_rotvec(turn).as_matrix()
    steps = torch.full((count,), dt, dtype=torch.float64)
    return measure(lifted, ratios, torch.from_numpy(world_from_camera), steps, torch.from_numpy(seen))


def _as_a_network_tilts(rotation, true, right, errors):
    """Scale the error, and the tilt itself, by their direction from the camera."""
    error, tilt = np.cross(true[:, :, 2], rotation[:, :, 2]), np.cross([0, 0, 1.0], true[:, :, 2])
    towards = (errors.pitch - 1) * error - 2 / 3 * errors.shrink * tilt
    turn = right * (right * towards).sum(1, keepdims=True) - errors.shrink / 3 * tilt
    return Rotation.from_rotvec(turn).as_matrix() @ rotation


def _bumps(rng, times):
    middles = rng.uniform(2, 8, 1 + int(times[-1] / 2)).cumsum()
    middles -= middles[0] * (rng.random() < 0.5)
    heights, widths = rng.uniform(0.6, 1.2, len(middles)), rng.uniform(0.2, 0.7, len(middles))
    return np.exp(-(((times[:, None] - middles) / widths) ** 2)) @ heights


def _smooth_noise(rng: np.random.Generator, count: int, channels: int, frames: float) -> np.ndarray:
    """Noise of unit variance that stays alike for about so many frames: white noise, smoothed twice."""
    kept, run_in = np.exp(-2 / frames), int(5 * frames)
    noise = lfilter([1], [1, -2 * kept, kept**2], rng.normal(size=(run_in + count, channels)), axis=0)
    return noise[run_in:] * np.sqrt((1 - kept**2) ** 3 / (1 + kept**2))


def _facing(camera: np.ndarray, offset: np.ndarray) -> np.ndarray:
    forward = _unit(offset)
    right = _unit(np.cross(forward, [0, 0, 1.0]))
    world_from_camera = np.tile(np.eye(4), (len(camera), 1, 1))
    world_from_camera[:, :3] = np.stack([right, np.cross(forward, right), forward, camera], -1)
    return world_from_camera


def _unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
