"""What the bank needs to know of a way of moving, and the part of the state that all ways share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from bbtrain.filters.bank.ladder import Ladder, Members
from bbtrain.filters.bank.sighting import Noise, Sighting
from bbtrain.filters.interface import Setting
from bbtrain.filters.kalman import Gaussian

# Lengths are in the object's own unit, and the position is taken from the camera that last saw it.
POSITION, VELOCITY, INVERSE_SIZE, DRIFT = slice(0, 3), slice(3, 6), slice(6, 7), slice(7, 10)


class Interval(NamedTuple):
    """The time since the last detection, and how far the camera has moved in it, in metres."""

    dt: Float[Tensor, " batch"]
    travel: Float[Tensor, "batch 3"]


class Motion(nn.Module, ABC):
    """A bank's members are [batch, kinds, sizes]; a motion defines the kinds."""

    defaults: ClassVar[Mapping[str, Setting]]
    states: ClassVar[int]
    driven: ClassVar[slice]  # The states that process noise enters.
    level_range: ClassVar[tuple[float, float]]  # How far the logarithm of that noise may adapt.
    ladder: ClassVar[Ladder]
    eye: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("eye", torch.eye(self.states, dtype=torch.float64), persistent=False)

    def link(self, to: slice, source: slice) -> Float[Tensor, "n n"]:
        """The matrix that copies one block of the state into another."""
        return self.eye[to].T @ self.eye[source]

    def camera_links(self) -> list[Float[Tensor, "n n"]]:
        """For each axis, how a metre of the camera's travel changes the position."""
        return [-self.link(slice(axis, axis + 1), INVERSE_SIZE) for axis in range(3)]

    @abstractmethod
    def unit(self, sides: Float[Tensor, "batch 3"]) -> Float[Tensor, "batch 1"]:
        """The object's own unit of length: a mean of its sides, in whatever order they come."""

    @abstractmethod
    def start(self, mean: Tensor, sighting: Sighting, noise: Noise) -> Gaussian:
        """Fill in the mean and covariance of every state but position, inverse size and drift."""

    @abstractmethod
    def transition(
        self, interval: Interval, sighting: Sighting, noise: Noise
    ) -> Float[Tensor, "batch #kinds 1 n n"]:
        """The state's change over an interval."""

    @abstractmethod
    def process_noise(
        self,
        dt: Tensor,
        level: Float[Tensor, "batch kinds sizes 3"],
        lost: Tensor,
        sighting: Sighting,
        noise: Noise,
    ) -> Float[Tensor, "batch kinds sizes n n"]:
        """What an interval adds to the covariance. Where `lost` is 1, the rates are unknown again."""

    @abstractmethod
    def coast(self, interval: Interval) -> Float[Tensor, "batch #kinds 1 3 n"]:
        """The rows that carry the position through an interval without a detection."""

    @abstractmethod
    def coast_variance(self, dt: Tensor, level: Tensor, noise: Noise) -> Float[Tensor, "batch kinds sizes 3"]:
        """What such an interval adds to the position's variance."""

    @abstractmethod
    def rates(self, mean: Tensor, dt: Tensor, camera_velocity: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's velocity and acceleration in the world, in its own unit, `dt` after its mean."""

    def votes(self, evidence: Members, log_sizes: Members, guess: Tensor, spread: Tensor) -> Members:
        """Each member's log weight."""
        return self.ladder.votes_by_likelihood(evidence)


def combine(weights: Float[Tensor, "batch count"], basis: Float[Tensor, "count rows n"]) -> Tensor:
    """Weighted sums of constant matrices, shaped to broadcast over a bank. One product builds them all."""
    return (weights @ basis.flatten(1)).reshape(-1, 1, 1, *basis.shape[1:])
