"""Known paths of a camera and a target, on which estimators are scored without images."""

from dataclasses import dataclass

import numpy as np

from bbtrain.filters.interface import GRAVITY


@dataclass(frozen=True)
class Scenario:
    """One track's truth, at evenly spaced times."""

    times: np.ndarray  # [T]
    camera: np.ndarray  # [T, 3]
    position: np.ndarray  # [T, 3]
    rotation: np.ndarray  # [T, 3, 3] world_from_object
    sides: np.ndarray  # [3]

    @property
    def depth(self) -> np.ndarray:
        return np.linalg.norm(self.position - self.camera, axis=-1)


def multicopter_attitude(times: np.ndarray, position: np.ndarray, drag: float = 0.0) -> np.ndarray:
    """The attitudes, heading along world x, whose thrust flies a path."""
    velocity = np.gradient(position, times, axis=0, edge_order=2)
    thrust = np.gradient(velocity, times, axis=0, edge_order=2) + drag * velocity + [0, 0, GRAVITY]
    z = _unit(thrust)
    y = _unit(np.cross(z, [1.0, 0, 0]))
    return np.stack([np.cross(y, z), y, z], -1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
