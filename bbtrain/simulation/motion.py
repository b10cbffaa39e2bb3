"""Smooth random motion. A `Motion` gives a body's pose in the world [N, 4, 4] at any times [N]."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from bbtrain.runtime.geometry.rigid import pose_from_rotation

Motion = Callable[[np.ndarray], np.ndarray]
Signal = Callable[[np.ndarray], np.ndarray]

GRAVITY = np.array([0, 0, 9.81])
MARGIN = 0.25  # Seconds for which the mocap log runs before the first frame and after the last.
LEVEL_FROM_CAMERA = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])  # A camera that looks along x.


@dataclass(frozen=True)
class Wave:
    """A sum of three sines per axis."""

    amplitudes: np.ndarray
    rates: np.ndarray
    phases: np.ndarray

    @classmethod
    def random(cls, rng: np.random.Generator, reach: ArrayLike, rate: float) -> "Wave":
        """It stays within `reach` [axes] of zero, and turns at about `rate` radians a second."""
        amplitudes = np.outer([0.5, 0.35, 0.15], np.asarray(reach))
        rates = rate * np.array([[0.6], [1], [1.7]]) * rng.uniform(0.8, 1.25, amplitudes.shape)
        return cls(amplitudes, rates, 2 * np.pi * np.asarray(rng.random(amplitudes.shape)))

    @classmethod
    def straight(cls, velocity: np.ndarray, zero_at: float = 0.0) -> "Wave":
        """A wave so slow that it is a line, which passes through zero at that time."""
        rate = 1e-4
        return cls(velocity[None] / rate, np.full((1, 3), rate), np.full((1, 3), -rate * zero_at))

    def __add__(self, other: "Wave") -> "Wave":
        return Wave(
            *(np.vstack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __call__(self, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        angles = times[:, None, None] * self.rates + self.phases + derivative * np.pi / 2
        return (self.amplitudes * self.rates**derivative * np.sin(angles)).sum(1)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def time_grid(seconds: float, rate: float = 50) -> np.ndarray:
    """Even steps that cover a recording and its margins."""
    return np.arange(np.ceil((seconds + 2 * MARGIN) * rate) + 1) / rate - MARGIN


def from_angles(yaw: ArrayLike, pitch: ArrayLike = 0.0, roll: ArrayLike = 0.0) -> np.ndarray:
    """Rotations [..., 3, 3] of a body that starts level along x. A positive pitch raises its nose."""
    angles = np.stack(np.broadcast_arrays(yaw, np.negative(pitch), roll), axis=-1)
    return Rotation.from_euler("ZYX", angles).as_matrix()


def thrust_attitude(thrust: np.ndarray, yaw: np.ndarray) -> np.ndarray:
    """Rotations [N, 3, 3] with z along `thrust` and x towards `yaw`."""
    up = thrust / np.linalg.norm(thrust, axis=1, keepdims=True)
    left = np.cross(up, np.column_stack([np.cos(yaw), np.sin(yaw), np.zeros_like(yaw)]))
    left /= np.linalg.norm(left, axis=1, keepdims=True)
    return np.stack([np.cross(left, up), left, up], axis=-1)


def flight_motion(rng: np.random.Generator, centre: np.ndarray, path: Wave) -> Motion:
    """A multicopter on a path about `centre`, tilted as acceleration, gravity and drag demand."""
    drag, heading, yaw = rng.uniform(0.05, 0.4), rng.uniform(0, 2 * np.pi), Wave.random(rng, [1.5], 0.35)

    def poses(times: np.ndarray) -> np.ndarray:
        thrust = path(times, 2) + GRAVITY + drag * path(times, 1)
        return pose_from_rotation(centre + path(times), thrust_attitude(thrust, heading + yaw(times)[:, 0]))

    return poses


def driving_motion(
    rng: np.random.Generator,
    centre: np.ndarray,
    heading: float,
    speed: float,
    variation: float,
    seconds: float,
) -> Motion:
    """A car that drives along its x axis, at `centre` half way. Speed and course vary by `variation`."""
    grid, changes = time_grid(seconds), Wave.random(rng, variation * np.array([0.4, 0.35 * speed]), 0.5)
    yaw, pace = (np.array([heading, speed]) + changes(grid)).T
    velocity = pace[:, None] * np.column_stack([np.cos(yaw), np.sin(yaw), np.zeros_like(yaw)])
    travelled = cumulative_trapezoid(velocity, grid, axis=0, initial=0)
    position = CubicSpline(grid, centre + travelled - travelled[len(grid) // 2])
    return lambda times: pose_from_rotation(position(times), from_angles(heading + changes(times)[:, 0]))


def turning_motion(rng: np.random.Generator, centre: np.ndarray, wander: Wave, tilt: float) -> Motion:
    """A body that turns on the spot and tilts by up to about `tilt`, to be seen from every side."""
    heading, spin = rng.uniform(0, 2 * np.pi), rng.choice([-1, 1]) * rng.uniform(1.1, 1.9)
    lean = Wave.random(rng, [np.tan(tilt), np.tan(tilt), 0], 2.0)

    def poses(times: np.ndarray) -> np.ndarray:
        attitude = thrust_attitude(lean(times) + np.array([0, 0, 1]), heading + spin * times)
        return pose_from_rotation(centre + wander(times), attitude)

    return poses


def camera_motion(position: Signal, aim: Signal) -> Motion:
    """`aim` gives yaw, pitch and roll [N, 3]."""
    return lambda times: pose_from_rotation(position(times), from_angles(*aim(times).T) @ LEVEL_FROM_CAMERA)
