"""What the field does to a flight: wind, and a start from the ground."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from bbtrain.runtime.geometry.rigid import pose_from_rotation
from bbtrain.simulation.motion import GRAVITY, Motion, from_angles, time_grid

GUSTS, GUST_SECONDS = 0.25, 2.0  # A share of the mean speed, and how long they last.
DRAG = 0.3  # Per second.
STEP = 0.1  # Seconds, of the differences that give an acceleration. Replayed flights are noisy below it.
SLOPE = 0.04  # Radians, the ground's standard deviation about each level axis.


def wandering(rng: np.random.Generator, count: int, channels: int, samples: float) -> np.ndarray:
    """Gauss-Markov noise [count, channels] of unit variance, which stays alike for so many samples."""
    kept, noise = np.exp(-1 / samples), rng.normal(size=(count, channels))
    noise[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], noise, axis=0)


def in_wind(rng: np.random.Generator, motion: Motion, speed: float, seconds: float) -> Motion:
    """The same path, held against a level wind of `speed` metres a second, with gusts."""
    grid = time_grid(seconds, 10)
    gusts = GUSTS * wandering(rng, len(grid), 3, 10 * GUST_SECONDS) * [1, 1, 0]
    air = CubicSpline(grid, speed * (from_angles(rng.uniform(0, 2 * np.pi))[:, 0] + gusts))

    def poses(times: np.ndarray) -> np.ndarray:
        calm, thrust = motion(times), _thrust(motion, times, seconds)
        turn = _shortest_turn(thrust, thrust - DRAG * air(times))
        return pose_from_rotation(calm[:, :3, 3], turn @ calm[:, :3, :3])

    return poses


def taking_off(rng: np.random.Generator, motion: Motion, height: float, seconds: float) -> Motion:
    """Stands on a slope `height` metres below the flight's start, then climbs and gathers speed along it."""
    wait, climb = rng.uniform(0.1, 0.3) * seconds, rng.uniform(1.5, 3)
    slope = rng.normal(0, SLOPE, 3) * [1, 1, 0]

    def flown(times: np.ndarray) -> np.ndarray:
        """The time along the flight, whose rate rises smoothly from 0 to 1."""
        share = ((times - wait) / climb).clip(0, 1)
        return climb * share**3 * (1 - share / 2) + (times - wait - climb).clip(0)

    def slowed(times: np.ndarray) -> np.ndarray:
        share, poses = ((times - wait) / climb).clip(0, 1), motion(flown(times))
        poses[:, 2, 3] -= height * (1 - share**3 * (10 - 15 * share + 6 * share**2))
        return poses

    def poses(times: np.ndarray) -> np.ndarray:
        moved = slowed(times)
        turn = _shortest_turn(_thrust(motion, flown(times), seconds), _thrust(slowed, times, seconds))
        ground = Rotation.from_rotvec(np.exp(-5 * (times - wait).clip(0))[:, None] * slope).as_matrix()
        return pose_from_rotation(moved[:, :3, 3], ground @ turn @ moved[:, :3, :3])

    return poses


def _thrust(motion: Motion, times: np.ndarray, seconds: float) -> np.ndarray:
    before, now, after = (motion(times.clip(0, seconds) + shift)[:, :3, 3] for shift in (-STEP, 0, STEP))
    return (before - 2 * now + after) / STEP**2 + DRAG * (after - before) / (2 * STEP) + GRAVITY


def _shortest_turn(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(source, axis=1) * np.linalg.norm(target, axis=1)
    quaternion = np.column_stack([np.cross(source, target), lengths + (source * target).sum(1)])
    return Rotation.from_quat(quaternion).as_matrix()
