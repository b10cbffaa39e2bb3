"""What a motion model gives the bank: how the object moves, and a regression that finds its size."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Float
from torch import Tensor, nn

from bbtrain.filters.bank.measurement import Detection
from bbtrain.filters.bank.path import Noise, Path, Residuals
from bbtrain.filters.bank.posterior import Posterior, Regression


class Step(NamedTuple):
    """What is known once the path has taken in a detection."""

    seen: Detection
    dt: Float[Tensor, "batch 1"]
    inlier: Float[Tensor, "batch 1"]
    residuals: Residuals
    guess: Float[Tensor, "batch 1"]  # The object's unit, in metres.
    spread: Float[Tensor, "batch 1"]
    wander: Float[Tensor, "batch 1"]  # The variance of the detected height so far, in object units.
    posterior: Posterior  # Before this detection.


class Motion(nn.Module, ABC):
    power: ClassVar[int]  # The regression's scale is x = (size / guess) ** power.
    blocks: ClassVar[int]  # Of three states each, in the path.
    own_state: ClassVar[Any]  # A named tuple of whatever else the model keeps.

    @abstractmethod
    def unit(self, sides: Float[Tensor, "batch 3"]) -> Float[Tensor, "batch 1"]:
        """The object's own unit of length: a mean of its sides, in whatever order they come."""

    @abstractmethod
    def shape(self, rotation: Tensor, sides: Tensor, noise: Noise) -> Float[Tensor, "batch paths 3 3"]:
        """For each of the path's modes, the covariance of the motion up to a scale."""

    @abstractmethod
    def start(self, spread: Float[Tensor, " batch"], noise: Noise) -> tuple[Regression, Any]:
        """The regression at x = 1 ± `spread`, and the model's own state."""

    @abstractmethod
    def update(
        self, path: Path, fit: Regression, own: Any, step: Step, noise: Noise
    ) -> tuple[Path, Regression, Any]:
        """Learn what a detection says of the size."""

    @abstractmethod
    def mixture(self, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For each of the path's modes: its weight, the mean and variance of the camera column's factor,
        and the probability that the object moves with the camera."""
