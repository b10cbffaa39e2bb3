"""What the tracker runs on: named graphs from arrays to arrays, and what is known about them.

A bundle supplies the graphs through ONNX Runtime, and a training run through torch. Either way they are:

- `finder`: image -> score, class_index, corners, sigma, sides
- `refiner`, if the detector has one: crops, class_index -> score, corners, sigma, sides, appearance, and,
  with a size head, looks
- `lift`: rays, weights, sides -> the fields of `Lifted`
- `trust`, if the detector has a trust head, whose outputs then end those of the last network:
  the fields of `Lifted`, up, trust -> rotation, position, covariance
- `start_<motion>`: the fields of `Observation`, size, size_spread -> the fields of `Estimate`, the state
- `step_<motion>`: the fields of `Observation`, dt, seen, the state -> the fields of `Estimate`, the state
- `coast_<motion>`: a quicker `step_<motion>` for when no row is seen
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import check_range
from ..geometry.cuboid import ObjectClass
from .priors import SizePrior

Graph = Callable[..., Sequence[np.ndarray]]
State = tuple[np.ndarray, ...]


class Lifted(NamedTuple):
    """Poses in the camera's axes, with positions in units of the object's length."""

    rotation: np.ndarray
    position: np.ndarray
    covariance: np.ndarray
    misfit: np.ndarray  # The fit's reduced chi-square, under the name that bundles' graphs use.


class Observation(NamedTuple):
    """All that an estimator learns from one frame, with a row per object."""

    rotation: np.ndarray
    position: np.ndarray
    covariance: np.ndarray
    misfit: np.ndarray
    sides: np.ndarray
    world_from_camera: np.ndarray

    @staticmethod
    def unseen(world_from_camera: np.ndarray) -> "Observation":
        """One row for a frame without a detection. Only its pose counts, but the rest must be finite."""
        return Observation(*_PLACEHOLDERS, world_from_camera[None])


_PLACEHOLDERS = (np.eye(3)[None], np.array([[0.0, 0.0, 10.0]]), np.eye(6)[None], np.ones(1), np.ones((1, 3)))


class Estimate(NamedTuple):
    """An estimator's belief in world axes, a row per object. Normalised is in lengths, from the camera."""

    position: np.ndarray
    velocity: np.ndarray
    acceleration: np.ndarray
    sides: np.ndarray
    rotation: np.ndarray
    position_covariance: np.ndarray
    depth: np.ndarray
    depth_sigma: np.ndarray
    size_spread: np.ndarray
    observable: np.ndarray
    normalised_position: np.ndarray
    normalised_covariance: np.ndarray


@dataclass(frozen=True)
class Engine:
    classes: tuple[ObjectClass, ...]
    priors: Mapping[str, SizePrior]  # By class.
    image_size: int
    crop_size: int | None  # None without a refiner.
    min_score: float
    estimator: str | None
    graphs: Mapping[str, Graph]
    provider: str = "torch"  # What runs the networks.
    sees_size: bool = False  # Whether the refiner has a size head.

    @property
    def refiner_outputs(self) -> tuple[str, ...]:
        """Their names, in order. A refiner may end before `appearance`, or before `trust`."""
        return ("score", "corners", "sigma", "sides", "appearance", *["looks"] * self.sees_size, "trust")

    def lowest_score(self, asked: float | None) -> float:
        """The score that a detection needs: the one asked for, or else the detector's own."""
        if asked is not None:
            check_range("min_score", asked, 0, 1)
        return self.min_score if asked is None else asked

    def at_image_size(self, asked: float | None) -> "Engine":
        """With the finder shown frames of the longest side asked for, or else of the detector's own."""
        if asked is None:
            return self
        check_range("image_size", asked, 32, 4096)
        return replace(self, image_size=int(asked))

    def lift(self, rays: np.ndarray, weights: np.ndarray, sides: np.ndarray) -> Lifted:
        return Lifted(*self.graphs["lift"](rays, weights, sides))

    def trusted(self, lifted: Lifted, world_from_camera: np.ndarray, trust: np.ndarray) -> Lifted:
        """The poses as the filter is to see them."""
        if "trust" not in self.graphs:
            return lifted
        up = np.tile(world_from_camera[2, :3], (len(trust), 1))
        return Lifted(*self.graphs["trust"](*lifted, up, trust), lifted.misfit)  # type: ignore[call-arg]

    def start(
        self, motion: str, observation: Observation, size: np.ndarray, size_spread: np.ndarray
    ) -> tuple[Estimate, State]:
        return _split(self.graphs[f"start_{motion}"](*observation, size, size_spread))

    def step(
        self, motion: str, state: State, observation: Observation, dt: np.ndarray, seen: np.ndarray
    ) -> tuple[Estimate, State]:
        """Predict over `dt`, then update the rows that are `seen`."""
        stage = "step" if seen.any() else "coast"
        return _split(self.graphs[f"{stage}_{motion}"](*observation, dt, seen, *state))


def _split(outputs: Sequence[np.ndarray]) -> tuple[Estimate, State]:
    count = len(Estimate._fields)
    return Estimate(*outputs[:count]), tuple(outputs[count:])
