"""Small scenarios for the estimators' tests."""

import numpy as np
import torch

from bbtrain.evaluation.scenario import Scenario, multicopter_attitude
from bbtrain.filters.registry import build_estimator
from bbtrain.inference.replay import run_filter

DRONE, CAR = np.array([0.3, 0.38, 0.1]), np.array([4.0, 1.7, 1.5])


def path(times, x, y, z):
    return np.stack(np.broadcast_arrays(x, y, z, times)[:3], -1).astype(float)


def drone(frames, radius=1.0, camera_radius=0.0):
    """A drone and a camera, each on a circle that may be a point."""
    t = np.arange(frames) / 20
    target = path(t, 4 + radius * np.cos(1.5 * t), radius * np.sin(1.5 * t), 0.3)
    camera = path(t, 4 - camera_radius * np.cos(t), camera_radius * np.sin(t), 0) * bool(camera_radius)
    return Scenario(t, camera, target, multicopter_attitude(t, target, drag=0.25), DRONE)


def car(frames, speed=0.0, camera_speed=5.0):
    t = np.arange(frames) / 10
    level = np.tile(np.eye(3), (frames, 1, 1))
    return Scenario(t, path(t, camera_speed * t, 0, 1), path(t, 35 + speed * t, 4, 0), level, CAR)


def estimate(measurements, motion, size, name="size_bank", spread=0.7):
    size = torch.full(measurements.dt.shape[1:], size, dtype=torch.float64)
    with torch.no_grad():
        return run_filter(build_estimator(name, motion), measurements, size, torch.full_like(size, spread))
