"""Kalman prediction and update, for any leading dimensions, in operators that ONNX has in float64."""

from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from bbtrain.geometry.algebra import det2, det3, inverse2, inverse3


class Gaussian(NamedTuple):
    mean: Float[Tensor, "*batch n"]
    covariance: Float[Tensor, "*batch n n"]


class Innovation(NamedTuple):
    """How a measurement of two or three numbers compares with a belief."""

    residual: Float[Tensor, "*batch m"]
    covariance: Float[Tensor, "*batch m m"]
    cross_covariance: Float[Tensor, "*batch n m"]
    gain: Float[Tensor, "*batch n m"]
    precision: Float[Tensor, "*batch m m"]
    dimensions: int

    def distance_squared(self) -> Float[Tensor, "*batch"]:
        return quadratic_form(self.precision, self.residual)

    def log_determinant(self) -> Float[Tensor, "*batch"]:
        return (det2 if self.dimensions == 2 else det3)(self.covariance).log()


def apply(
    matrix: Float[Tensor, "*#batch m n"], vector: Float[Tensor, "*#batch n"]
) -> Float[Tensor, "*batch m"]:
    return (matrix * vector[..., None, :]).sum(-1)


def quadratic_form(matrix: Float[Tensor, "*#batch n n"], vector: Float[Tensor, "*#batch n"]) -> Tensor:
    return (apply(matrix, vector) * vector).sum(-1)


def magnitude(vector: Float[Tensor, "*batch n"]) -> Float[Tensor, "*batch"]:
    """The Euclidean norm, kept off zero so that its gradient and its reciprocal are finite."""
    return ((vector * vector).sum(-1) + 1e-24).sqrt()


def smoothstep(value: Tensor, low: float, high: float) -> Tensor:
    """Exactly 0 up to `low` and exactly 1 from `high`, with a continuous slope."""
    share = ((value - low) / (high - low)).clamp(0.0, 1.0)
    return share * share * (3 - 2 * share)


def predict(belief: Gaussian, transition: Float[Tensor, "*#batch n n"], noise: Tensor) -> Gaussian:
    """x = F x and P = F P Fᵀ + Q."""
    return Gaussian(
        apply(transition, belief.mean), transition @ belief.covariance @ transition.transpose(-1, -2) + noise
    )


def innovate(
    belief: Gaussian,
    residual: Float[Tensor, "*batch m"],
    jacobian: Float[Tensor, "*#batch m n"],
    noise: Float[Tensor, "*#batch m m"],
    dimensions: int = 3,
) -> Innovation:
    """S = H P Hᵀ + R and K = P Hᵀ S⁻¹."""
    cross_covariance = belief.covariance @ jacobian.transpose(-1, -2)
    covariance = jacobian @ cross_covariance + noise
    precision = (inverse2 if dimensions == 2 else inverse3)(covariance)
    return Innovation(
        residual, covariance, cross_covariance, cross_covariance @ precision, precision, dimensions
    )


def correct(belief: Gaussian, innovation: Innovation, gain: Float[Tensor, "*batch n m"]) -> Gaussian:
    """Joseph's update, which is right for any gain, multiplied out: P − K H P − P Hᵀ Kᵀ + K S Kᵀ."""
    change = (gain @ innovation.covariance - 2 * innovation.cross_covariance) @ gain.transpose(-1, -2)
    unsymmetric = belief.covariance + change
    return Gaussian(
        belief.mean + apply(gain, innovation.residual), (unsymmetric + unsymmetric.transpose(-1, -2)) / 2
    )
