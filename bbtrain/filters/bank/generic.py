"""Any object: only the camera's own motion can tell its size."""

from typing import NamedTuple

import torch
from torch import Tensor

from bbtrain.filters.bank.motion import Motion, Step
from bbtrain.filters.bank.path import CAMERA, DETECTED, Noise, Path
from bbtrain.filters.bank.posterior import Posterior, Regression
from bbtrain.filters.kalman import Gaussian, apply, correct, innovate
from bbtrain.geometry.algebra import identity, outer

STUDENT_DOF = 8.0  # Degrees of freedom of the Student's t likelihood.


class Nothing(NamedTuple):
    pass


class Generic(Motion):
    """Three modes: parked, driving along its longer side, and moving freely.

    Each one's residual is linear in x. At x = 0 the camera's motion has no effect, as for a car ahead that
    brakes when the camera does.
    """

    power, blocks, own_state = -1, 4, Nothing

    def unit(self, sides: Tensor) -> Tensor:
        return (sides.abs() + 1e-9).log().mean(-1, keepdim=True).exp()

    def shape(self, rotation: Tensor, sides: Tensor, noise: Noise) -> Tensor:
        eye, is_long = identity(3, sides), sides[:, :1] >= sides[:, 1:2]
        forward = outer(torch.where(is_long, rotation[:, :, 0], rotation[:, :, 1]))[:, None]
        up, across = outer(eye[2]), eye - forward
        sideways, climb = (noise[key].square()[:, None, None] for key in ("sideways_share", "climb_share"))
        return forward + across @ (sideways * (eye - up) + climb * up) @ across

    def start(self, spread: Tensor, noise: Noise) -> tuple[Regression, Nothing]:
        evidence = torch.zeros_like(spread)[:, None] + noise["mode_prior"].log()
        mean = torch.ones_like(evidence)[..., None]
        return Regression(mean, (mean * spread.square()[:, None, None])[..., None], evidence), Nothing()

    def update(
        self, path: Path, fit: Regression, own: Nothing, step: Step, noise: Noise
    ) -> tuple[Path, Regression, Nothing]:
        prior, matrix = Gaussian(fit.mean, fit.covariance), -step.residuals.columns[..., CAMERA, None]
        residual = step.residuals.columns[..., DETECTED] - apply(matrix, fit.mean)
        innovation = innovate(prior, residual, matrix, step.residuals.covariance)
        belief = correct(prior, innovation, innovation.gain * step.inlier[..., None, None])
        deviance = (STUDENT_DOF + 3) * (1 + innovation.distance_squared().clamp(min=0.0) / STUDENT_DOF).log()
        evidence = fit.evidence - step.inlier * (deviance + innovation.log_determinant()) / 2
        return path, Regression(*belief, evidence), own

    def mixture(self, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return posterior.weights, posterior.mean, posterior.variance, posterior.spurious
