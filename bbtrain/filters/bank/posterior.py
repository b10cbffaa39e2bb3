"""The size's posterior: the modes' Gaussian likelihoods times the log-normal prior."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

COMPONENTS, STEP, WIDTH = 13, 0.5, 0.3  # Of the prior as a Gaussian mixture, in its sigmas.
MAX_WIDTH = 0.5  # Of its mean. A wider component would give much weight to negative sizes.


class Regression(NamedTuple):
    """For each mode, a Kalman filter whose first state is the scale x, a power of the size over its guess."""

    mean: Float[Tensor, "batch modes n"]
    covariance: Float[Tensor, "batch modes n n"]
    evidence: Float[Tensor, "batch modes"]  # The mode's log prior, plus all log likelihoods.


class Posterior(NamedTuple):
    log_mean: Float[Tensor, " batch"]  # The mean and variance of log x.
    log_variance: Float[Tensor, " batch"]
    weights: Float[Tensor, "batch modes"]
    spurious: Float[Tensor, "batch modes"]  # The probability, in each mode, that the motion says nothing.
    mean: Float[Tensor, "batch modes"]  # Of x in each mode, where a spurious motion counts as 0.
    variance: Float[Tensor, "batch modes"]


class ScalePosterior(nn.Module):
    offsets: Tensor
    log_prior: Tensor

    def __init__(self) -> None:
        super().__init__()
        offsets = STEP * (torch.arange(COMPONENTS, dtype=torch.float64) - COMPONENTS // 2)
        log_prior = (offsets.square() / (-2 * (1 - WIDTH**2))).log_softmax(0)
        self.register_buffer("offsets", offsets, persistent=False)
        self.register_buffer("log_prior", log_prior, persistent=False)

    def forward(self, fit: Regression, spread: Float[Tensor, " batch"], odds: Tensor | None) -> Posterior:
        """The regression began at x = 1 ± `spread`. A spurious motion, of these `odds`, looks like x = 0."""
        spread, moved, variance = spread[:, None, None], fit.mean[..., :1] - 1, fit.covariance[..., :1, 0]
        # Without that start, the log likelihood is at_guess + slope (x - 1) - precision (x - 1)² / 2.
        precision, slope = (1 / variance - 1 / spread.square()).clamp(min=0.0), moved / variance
        at_guess = fit.evidence - (slope * moved + variance.log())[..., 0] / 2
        centres = (spread * self.offsets).exp()
        widths = (centres * (WIDTH * spread).clamp(max=MAX_WIDTH)).square()
        pull, shrink = slope - precision * (centres - 1), 1 + precision * widths
        variances = widths / shrink
        scales = torch.maximum(centres + pull * variances, centres / 4)
        likelihoods = ((slope + pull) * (centres - 1) + pull.square() * variances - shrink.log()) / 2
        joint = self.log_prior + likelihoods
        if odds is not None:
            joint = torch.cat([joint, odds.log()[..., None] - slope - precision / 2], -1)
        within, weights = joint.softmax(-1), (at_guess + joint.logsumexp(-1)).softmax(-1)

        logs, squares = scales.log(), scales.square()
        powers = torch.stack(
            [logs, logs.square() + (variances / squares).clamp(max=1.0), scales, squares + variances], 2
        )
        log_means, log_squares, mean, square = (powers * within[:, :, None, :COMPONENTS]).sum(-1).unbind(-1)
        log_mean, spurious = (weights * log_means).sum(-1), within[..., COMPONENTS:].sum(-1)
        log_square = (weights * (log_squares + spurious * spread[..., 0].square())).sum(-1)
        return Posterior(
            log_mean, log_square - log_mean.square(), weights, spurious, mean, square - mean.square()
        )
