"""The loss on a filter's depths."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from bbtrain.filters.interface import Estimate, Estimator, Measurement
from bbtrain.inference.replay import run_filter

SMOOTHING = 0.02  # The relative error below which the loss is quadratic.
STUDENT_DEGREES = 4.0  # Degrees of freedom of the Student's t in the likelihood.
MAX_GRADIENT_RATIO = 2.0  # A clip's gradient is limited to this multiple of the median clip's.


def depth_loss(
    estimate: Estimate,
    true_depth: Float[Tensor, "*batch"],
    counted: Bool[Tensor, "*batch"],
    nll_weight: float = 0.05,
) -> Float[Tensor, ""]:
    """The mean relative depth error, plus `nll_weight` times the error's negative log likelihood.

    Both grow only logarithmically for gross errors. The likelihood trains depth_sigma alone, so the
    filter cannot lower the loss by widening it and neglecting the depth.
    Where `counted` is false, the true depth may be anything.
    """
    return _frame_losses(estimate, true_depth, counted, nll_weight).sum()


def steady_depth_loss(
    estimator: Estimator,
    measurements: Measurement,
    true_depth: Float[Tensor, "time clips"],
    size: Float[Tensor, " clips"],
    size_spread: Float[Tensor, " clips"],
    nll_weight: float = 0.05,
    truncate: int | None = None,
) -> Float[Tensor, ""]:
    """`depth_loss` of the filtered clips, with the gradient clipped for each clip separately.

    Where the size is barely observable, a clip's gradient can be hundreds of times the median. A first
    backward pass finds such clips, and each is scaled down as a whole: clipping on the way back through time
    would be cheaper, but favours the settings' short-lived effects.
    """
    poses = [
        part if part.requires_grad else part.detach().requires_grad_()
        for part in (measurements.position, measurements.rotation)
    ]
    measurements = measurements._replace(position=poses[0], rotation=poses[1])
    estimate = run_filter(estimator, measurements, size, size_spread, truncate)
    counted = true_depth.isfinite() & estimate.depth.isfinite()
    losses = _frame_losses(estimate, true_depth, counted, nll_weight).sum(0)
    gradients = torch.autograd.grad(losses.sum(), poses, retain_graph=True, materialize_grads=True)
    norms = torch.cat([gradient.transpose(0, 1).flatten(1) for gradient in gradients], 1).norm(dim=1)
    share = (MAX_GRADIENT_RATIO * norms.nanquantile(0.5) / norms).clamp(max=1).nan_to_num(0)
    return (share * losses + (1 - share) * losses.detach()).sum()


def _frame_losses(estimate: Estimate, true_depth: Tensor, counted: Tensor, nll_weight: float) -> Tensor:
    true_depth = torch.where(counted, true_depth, estimate.depth.detach())
    error = estimate.depth / true_depth - 1
    accuracy = ((error.square() + SMOOTHING**2).sqrt() - SMOOTHING).log1p()
    sigma = estimate.depth_sigma / true_depth + 1e-4
    nll = (
        sigma.log()
        + (STUDENT_DEGREES + 1) / 2 * ((error.detach() / sigma).square() / STUDENT_DEGREES).log1p()
    )
    return (accuracy + nll_weight * nll) * counted / counted.sum().clamp(min=1)
