"""Any object: only the camera's own motion can tell its size."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.bank.measurement import Detection
from bbtrain.filters.bank.motion import Motion, Posterior, Step
from bbtrain.filters.bank.path import CAMERA, DETECTED, Noise, Path
from bbtrain.filters.kalman import Gaussian, apply, correct, innovate
from bbtrain.geometry.algebra import identity, outer

STUDENT_DOF = 8.0  # Degrees of freedom of the Student's t likelihood.
MAX_LOG_ODDS = 30.0  # Nats behind the best mode. The limit lets every mode recover.
COMPONENTS, STEP, WIDTH = 13, 0.5, 0.3  # Of the log-normal prior as a Gaussian mixture, in its sigmas.
MAX_WIDTH = 0.5  # Of its mean. A wider component would give much weight to negative sizes.


class Modes(NamedTuple):
    """For each mode, a Kalman filter of x = guess / size."""

    mean: Float[Tensor, "batch modes 1"]
    covariance: Float[Tensor, "batch modes 1 1"]
    evidence: Float[Tensor, "batch modes"]  # The mode's log prior, plus all log likelihoods.
    first_variance: Float[Tensor, "batch 1 1"]


class Generic(Motion):
    """Three modes: parked, driving along its longer side, and moving freely.

    Each one's residual is linear in x. At x = 0 the camera's motion has no effect, as for a car ahead that
    brakes when the camera does.
    """

    columns, regression = 2, Modes
    offsets: Tensor
    log_prior: Tensor

    def __init__(self) -> None:
        super().__init__()
        offsets = STEP * (torch.arange(COMPONENTS, dtype=torch.float64) - COMPONENTS // 2)
        log_prior = (offsets.square() / (-2 * (1 - WIDTH**2))).log_softmax(0)
        self.register_buffer("offsets", offsets, persistent=False)
        self.register_buffer("log_prior", log_prior, persistent=False)

    def unit(self, sides: Tensor) -> Tensor:
        return (sides.abs() + 1e-9).log().mean(-1, keepdim=True).exp()

    def shape(self, rotation: Tensor, sides: Tensor, noise: Noise) -> Tensor:
        eye, is_long = identity(3, sides), sides[:, :1] >= sides[:, 1:2]
        forward = outer(torch.where(is_long, rotation[:, :, 0], rotation[:, :, 1]))[:, None]
        up, across = outer(eye[2]), eye - forward
        sideways, climb = (noise[key].square()[:, None, None] for key in ("sideways_share", "climb_share"))
        return forward + across @ (sideways * (eye - up) + climb * up) @ across

    def start(self, seen: Detection, spread: Tensor, noise: Noise) -> Modes:
        evidence = torch.zeros_like(spread)[:, None] + noise["mode_prior"].log()
        mean, variance = torch.ones_like(evidence)[..., None], spread.square()[:, None, None]
        return Modes(mean, (mean * variance)[..., None], evidence, variance)

    def update(self, fit: Modes, path: Path, step: Step, noise: Noise) -> Modes:
        prior, matrix = Gaussian(fit.mean, fit.covariance), -step.residuals.columns[..., CAMERA, None]
        residual = step.residuals.columns[..., DETECTED] - apply(matrix, fit.mean)
        innovation = innovate(prior, residual, matrix, step.residuals.covariance)
        belief = correct(prior, innovation, innovation.gain * step.inlier[..., None, None])
        deviance = (STUDENT_DOF + 3) * (1 + innovation.distance_squared().clamp(min=0.0) / STUDENT_DOF).log()
        evidence = fit.evidence - step.inlier * (deviance + innovation.log_determinant()) / 2
        behind = (evidence.amax(1, keepdim=True) - evidence).clamp(max=MAX_LOG_ODDS)
        return Modes(*belief, -behind, fit.first_variance)

    def posterior(self, fit: Modes, spread: Tensor, noise: Noise) -> Posterior:
        spread, moved, variance = spread[:, None, None], fit.mean - 1, fit.covariance[..., 0]
        # Without the filters' start, the log likelihood is at_guess + slope (x - 1) - precision (x - 1)² / 2.
        precision, slope = (1 / variance - 1 / fit.first_variance).clamp(min=0.0), moved / variance
        at_guess = fit.evidence - (slope * moved + variance.log())[..., 0] / 2
        centres = (spread * self.offsets).exp()
        widths = (centres * (WIDTH * spread).clamp(max=MAX_WIDTH)).square()
        pull, shrink = slope - precision * (centres - 1), 1 + precision * widths
        variances = widths / shrink
        scales = torch.maximum(centres + pull * variances, centres / 4)
        likelihoods = ((slope + pull) * (centres - 1) + pull.square() * variances - shrink.log()) / 2
        at_zero = noise["spurious"].log()[..., None] - slope - precision / 2
        joint = torch.cat([self.log_prior + likelihoods, at_zero], -1)
        within, weights = joint.softmax(-1), (at_guess + joint.logsumexp(-1)).softmax(-1)

        logs, squares = scales.log(), scales.square()
        powers = torch.stack(
            [logs, logs.square() + (variances / squares).clamp(max=1.0), scales, squares + variances], 2
        )
        log_means, log_squares, mean, square = (powers * within[:, :, None, :COMPONENTS]).sum(-1).unbind(-1)
        log_mean, spurious = (weights * log_means).sum(-1), within[..., COMPONENTS]
        log_square = (weights * (log_squares + spurious * spread[..., 0].square())).sum(-1)
        return Posterior(
            -log_mean, log_square - log_mean.square(), weights, spurious, mean, square - mean.square()
        )
