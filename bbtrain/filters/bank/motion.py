"""What a motion model gives the bank: how the object moves, and a regression that finds its size."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Float
from torch import Tensor, nn

from bbtrain.filters.bank.measurement import Detection
from bbtrain.filters.bank.path import Noise, Path, Residuals


class Step(NamedTuple):
    """A detection, and how it fits the predicted path."""

    seen: Detection
    dt: Float[Tensor, "batch 1"]
    inlier: Float[Tensor, "batch 1"]
    residuals: Residuals
    guess: Float[Tensor, "batch 1"]  # The object's unit, in metres.
    scale: Float[Tensor, "batch 1"]  # The size over the guess, before this detection.


class Posterior(NamedTuple):
    log_mean: Float[Tensor, " batch"]  # The mean and variance of log(size / guess).
    log_variance: Float[Tensor, " batch"]
    weights: Float[Tensor, "batch modes"]
    spurious: Float[Tensor, "batch modes"]  # The probability, in each mode, that the motion says nothing.
    mean: Float[Tensor, "batch modes"]  # Of guess / size in each mode, where a spurious motion counts as 0.
    variance: Float[Tensor, "batch modes"]


class Motion(nn.Module, ABC):
    columns: ClassVar[int]  # Of the path's mean.
    regression: ClassVar[Any]  # A named tuple of what the model keeps.

    @abstractmethod
    def unit(self, sides: Float[Tensor, "batch 3"]) -> Float[Tensor, "batch 1"]:
        """The object's own unit of length: a mean of its sides, in whatever order they come."""

    @abstractmethod
    def shape(self, rotation: Tensor, sides: Tensor, noise: Noise) -> Float[Tensor, "batch paths 3 3"]:
        """For each of the path's modes, the covariance of the motion up to a scale."""

    @abstractmethod
    def start(self, seen: Detection, spread: Float[Tensor, " batch"], noise: Noise) -> Any:
        """A regression that has learned nothing. Later priors are no wider than `spread`."""

    def drive(self, path: Path, fit: Any, step: Step, noise: Noise) -> tuple[Path, Residuals]:
        """Add to a predicted path, and to its residuals, what the attitude has done."""
        return path, step.residuals

    @abstractmethod
    def update(self, fit: Any, path: Path, step: Step, noise: Noise) -> Any:
        """Learn what a detection says of the size."""

    def likelihood(self, fit: Any, noise: Noise) -> Any:
        """What `posterior` needs of the regression, whatever the prior."""
        return fit

    @abstractmethod
    def posterior(self, likelihood: Any, spread: Float[Tensor, " batch"], noise: Noise) -> Posterior:
        """Under a log-normal prior about the guess."""
