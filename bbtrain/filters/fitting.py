"""Fitting an estimator's noise to known depths by gradient descent."""

from collections.abc import Callable

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from bbtrain.filters.interface import Estimate, Estimator, Measurement
from bbtrain.filters.sequence import run_filter

SMOOTHING = 0.02  # The relative error below which the loss is quadratic.
TAILS = 4.0  # Degrees of freedom of the Student's t that judges depth_sigma.
STEEPEST_CLIP = 2.0  # Times the median clip's gradient.


def depth_loss(
    estimate: Estimate,
    true_depth: Float[Tensor, "*batch"],
    counted: Bool[Tensor, "*batch"],
    honesty: float = 0.05,
) -> Float[Tensor, ""]:
    """The mean relative depth error, plus `honesty` times the error's negative log likelihood.

    Both grow only logarithmically for gross errors. The likelihood trains depth_sigma alone, so a wide
    band buys no accuracy. Where `counted` is false, the true depth may be anything.
    """
    return _frame_losses(estimate, true_depth, counted, honesty).sum()


def steady_depth_loss(
    estimator: Estimator,
    measurements: Measurement,
    true_depth: Float[Tensor, "time clips"],
    size: Float[Tensor, " clips"],
    size_spread: Float[Tensor, " clips"],
    honesty: float = 0.05,
    truncate: int | None = None,
) -> Float[Tensor, ""]:
    """`depth_loss` of the filtered clips, with a gradient in which no clip drowns the others.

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
    losses = _frame_losses(estimate, true_depth, counted, honesty).sum(0)
    slopes = torch.autograd.grad(losses.sum(), poses, retain_graph=True, materialize_grads=True)
    steepness = torch.cat([slope.transpose(0, 1).flatten(1) for slope in slopes], 1).norm(dim=1)
    share = (STEEPEST_CLIP * steepness.nanquantile(0.5) / steepness).clamp(max=1).nan_to_num(0)
    return (share * losses + (1 - share) * losses.detach()).sum()


def _frame_losses(estimate: Estimate, true_depth: Tensor, counted: Tensor, honesty: float) -> Tensor:
    true_depth = torch.where(counted, true_depth, estimate.depth.detach())
    error = estimate.depth / true_depth - 1
    accuracy = ((error.square() + SMOOTHING**2).sqrt() - SMOOTHING).log1p()
    sigma = estimate.depth_sigma / true_depth + 1e-4
    surprise = sigma.log() + (TAILS + 1) / 2 * ((error.detach() / sigma).square() / TAILS).log1p()
    return (accuracy + honesty * surprise) * counted / counted.sum().clamp(min=1)


def fit_noise(
    estimator: Estimator,
    measurements: Measurement,
    true_depth: Float[Tensor, "time batch"],
    size: Float[Tensor, " batch"],
    size_spread: Float[Tensor, " batch"],
    steps: int = 30,
    learning_rate: float = 0.2,
    honesty: float = 0.05,
    report: Callable[[float], object] = lambda loss: None,
) -> list[float]:
    """Leave the estimator with the best noise that Adam met, and return the loss before each step.

    Frames count where the true depth is finite.
    """
    optimiser = torch.optim.Adam(estimator.parameters(), learning_rate, betas=(0.7, 0.95))
    losses: list[float] = []
    best, least = estimator.state_dict(), float("inf")
    for _ in range(steps):
        estimate = run_filter(estimator, measurements, size, size_spread)
        loss = depth_loss(estimate, true_depth, true_depth.isfinite(), honesty)
        losses.append(loss.item())
        report(losses[-1])
        if losses[-1] < least:
            best, least = {key: value.clone() for key, value in estimator.state_dict().items()}, losses[-1]
        optimiser.zero_grad()
        loss.backward()
        if not torch.nn.utils.clip_grad_norm_(estimator.parameters(), 1.0).isfinite():
            break
        optimiser.step()
    estimator.load_state_dict(best)
    return losses
