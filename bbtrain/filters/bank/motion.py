"""The interface of the bank's motion models, and the part of the state that they share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from bbtrain.filters.bank.measurement import BankMeasurement, Noise
from bbtrain.filters.bank.size_grid import PerFilter, SizeGrid
from bbtrain.filters.interface import Setting
from bbtrain.filters.kalman import Gaussian

# Lengths are in the object's own unit, and the position is taken from the camera that last saw it.
POSITION, VELOCITY, INVERSE_SIZE, DRIFT = slice(0, 3), slice(3, 6), slice(6, 7), slice(7, 10)


class Interval(NamedTuple):
    """The time since the last detection, and how far the camera has moved in it, in metres."""

    dt: Float[Tensor, " batch"]
    travel: Float[Tensor, "batch 3"]


class Motion(nn.Module, ABC):
    """A bank's filters are laid out as [batch, modes, sizes]; a motion model defines the modes."""

    defaults: ClassVar[Mapping[str, Setting]]
    states: ClassVar[int]
    noise_states: ClassVar[slice]  # The states that process noise enters.
    log_scale_range: ClassVar[tuple[float, float]]  # How far the logarithm of that noise may adapt.
    grid: ClassVar[SizeGrid]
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
    def start(self, mean: Tensor, observed: BankMeasurement, noise: Noise) -> Gaussian:
        """Fill in the mean and covariance of every state but position, inverse size and drift."""

    @abstractmethod
    def transition(
        self, interval: Interval, observed: BankMeasurement, noise: Noise
    ) -> Float[Tensor, "batch #modes 1 n n"]:
        """The state transition matrix F."""

    @abstractmethod
    def process_noise(
        self,
        dt: Tensor,
        scale: Float[Tensor, "batch modes sizes 3"],
        lost: Tensor,
        observed: BankMeasurement,
        noise: Noise,
    ) -> Float[Tensor, "batch modes sizes n n"]:
        """The process noise Q, scaled by `scale`. Where `lost` is 1, the rates become unknown again."""

    @abstractmethod
    def coast(self, interval: Interval) -> Float[Tensor, "batch #modes 1 3 n"]:
        """The position's rows of F, for an interval without a detection."""

    @abstractmethod
    def coast_variance(self, dt: Tensor, scale: Tensor, noise: Noise) -> Float[Tensor, "batch modes sizes 3"]:
        """What such an interval adds to the position's variance."""

    @abstractmethod
    def rates(self, mean: Tensor, dt: Tensor, camera_velocity: Tensor) -> tuple[Tensor, Tensor]:
        """Each filter's velocity and acceleration in the world, in its own unit, `dt` after its mean."""

    def log_weights(
        self, evidence: PerFilter, log_sizes: PerFilter, guess: Tensor, spread: Tensor
    ) -> PerFilter:
        """Each filter's log weight, up to a constant."""
        return self.grid.log_weights_by_likelihood(evidence)


def combine(weights: Float[Tensor, "batch count"], basis: Float[Tensor, "count rows n"]) -> Tensor:
    """Weighted sums of constant matrices, shaped to broadcast over a bank. One product builds them all."""
    return (weights @ basis.flatten(1)).reshape(-1, 1, 1, *basis.shape[1:])
