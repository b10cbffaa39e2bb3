"""Fitting an estimator's noise to known depths by gradient descent."""

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.interface import Estimator, Measurement
from bbtrain.inference.replay import run_filter
from bbtrain.training.depth_loss import depth_losses


def fit_noise(
    estimator: Estimator,
    measurements: Measurement,
    true_depth: Float[Tensor, "time batch"],
    size: Float[Tensor, " batch"],
    size_spread: Float[Tensor, " batch"],
    steps: int = 30,
    learning_rate: float = 0.2,
    nll_weight: float = 0.05,
) -> list[float]:
    """Leave the estimator with the best noise that Adam met, and return the loss before each step.

    Frames count where the true depth is finite.
    """
    optimiser = torch.optim.Adam(estimator.parameters(), learning_rate, betas=(0.7, 0.95))
    losses: list[float] = []
    best, least = estimator.state_dict(), float("inf")
    for _ in range(steps):
        estimate = run_filter(estimator, measurements, size, size_spread)
        loss = depth_losses(estimate, true_depth, nll_weight).mean()
        losses.append(loss.item())
        if losses[-1] < least:
            best, least = {key: value.clone() for key, value in estimator.state_dict().items()}, losses[-1]
        optimiser.zero_grad()
        loss.backward()
        if not torch.nn.utils.clip_grad_norm_(estimator.parameters(), 1.0).isfinite():
            break
        optimiser.step()
    estimator.load_state_dict(best)
    return losses
