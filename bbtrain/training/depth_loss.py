"""The loss on a filter's depths."""

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.interface import Estimate

SMOOTHING = 0.02  # The relative error below which the loss is quadratic.
STUDENT_DEGREES = 4.0  # Degrees of freedom of the Student's t in the likelihood.
# depth_sigma over that distribution's scale. 1.4 would put 95% within two sigma, but the limit on a clip's
# gradient hides the worst clips from the band.
STUDENT_SIGMA = 1.65


def depth_losses(
    estimate: Estimate, true_depth: Float[Tensor, "time clips"], nll_weight: float = 0.05
) -> Float[Tensor, " clips"]:
    """Each clip's mean relative depth error, plus `nll_weight` times the error's negative log likelihood.

    Both grow only logarithmically for gross errors. The likelihood trains depth_sigma alone, so the
    filter cannot lower the loss by widening it and neglecting the depth. A true depth of NaN does not count.
    """
    counted = true_depth.isfinite() & estimate.depth.isfinite()
    true_depth = torch.where(counted, true_depth, 1.0)
    error = torch.where(counted, estimate.depth / true_depth - 1, 0.0)
    accuracy = ((error.square() + SMOOTHING**2).sqrt() - SMOOTHING).log1p()
    sigma = torch.where(counted, estimate.depth_sigma / STUDENT_SIGMA / true_depth, 1.0) + 1e-4
    spread = ((error.detach() / sigma).square() / STUDENT_DEGREES).log1p()
    nll = sigma.log() + (STUDENT_DEGREES + 1) / 2 * spread
    return ((accuracy + nll_weight * nll) * counted).sum(0) / counted.sum(0).clamp(min=1)


def judged_by_size(
    estimate: Estimate, true_depth: Tensor, seen: Tensor, size_ratio: Float[Tensor, "time clips"]
) -> tuple[Estimate, Tensor]:
    """The estimate and the true depth. Where a detection has none, the size's error and spread stand in."""
    by_size = seen & true_depth.isnan()
    sigma = torch.where(by_size, estimate.size_spread * estimate.depth, estimate.depth_sigma)
    return estimate._replace(depth_sigma=sigma), torch.where(by_size, estimate.depth / size_ratio, true_depth)


def invented_size(
    estimate: Estimate, guess: Float[Tensor, " clips"], spread: float
) -> Float[Tensor, " clips"]:
    """How far the estimates [time, clips] have left the guess and its spread, which a hover must not."""
    moved, narrowed = (estimate.sides[..., 0] / guess).log(), (estimate.size_spread / spread).log()
    return ((moved.square() + 0.05**2).sqrt() + (narrowed.square() + 0.05**2).sqrt() - 0.1).mean(0)
