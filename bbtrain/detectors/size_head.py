"""The head that tells an object's size by its looks, where training showed several sizes of one class."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from bbtrain.runtime.tracking.priors import LEAST_SPREAD, SizePrior

HIDDEN = 64
COVERED, COVERED_SIGMAS = 0.85, 1.44  # That share of a normal distribution lies within so many sigmas.


class SizeHead(nn.Module):
    """It reads the refiner's features without shaping them: a size is easier to learn by heart than to see.

    It may learn its objects by heart all the same, so validation adds to its variance what it finds missing.
    """

    usual: Tensor
    doubt: Tensor

    def __init__(self, width: int, priors: Sequence[SizePrior]) -> None:
        super().__init__()
        usual = [[math.log(prior.diagonal or 1), prior.spread] for prior in priors]
        self.register_buffer("usual", torch.tensor(usual), persistent=False)
        self.register_buffer("doubt", torch.ones(len(priors)))
        self.hidden = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, HIDDEN), nn.SiLU())
        self.output = nn.Linear(HIDDEN, 2)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, features: Float[Tensor, "n width"], class_index: Int[Tensor, " n"]) -> Tensor:
        """The diagonal in metres, and the standard deviation of its logarithm."""
        log_diagonal, sigma = self._predict(features, class_index)
        return torch.stack([log_diagonal.exp(), (sigma.square() + self.doubt[class_index]).sqrt()], -1)

    def loss(self, features: Tensor, class_index: Tensor, diagonal: Float[Tensor, " n"]) -> Tensor:
        """Over the rows whose diagonal is not NaN: the error, and a Laplace likelihood for its sigma alone.

        By the likelihood alone, a size that is wrong at first gets a wide sigma, and is never learned.
        """
        (found, sigma), true = self._predict(features, class_index), diagonal.log()
        error = (found - true.nan_to_num()).abs()
        nll = math.sqrt(2) * error.detach() / sigma + sigma.log()
        losses = error / self.usual[class_index, 1] + nll
        return (losses * true.isfinite()).sum() / true.isfinite().sum().clamp(min=1)

    def calibrate(self, class_index: np.ndarray, error: np.ndarray, spread: np.ndarray) -> None:
        """From held-out errors of the logarithm, and the spreads that were stated without any doubt."""
        for index in range(len(self.doubt)):
            missing = ((error / COVERED_SIGMAS) ** 2 - spread**2)[(class_index == index) & np.isfinite(error)]
            self.doubt[index] = max(0.0, float(np.quantile(missing, COVERED))) if len(missing) else 1.0

    def _predict(self, features: Tensor, class_index: Tensor) -> tuple[Tensor, Tensor]:
        offset, log_sigma = self.output(self.hidden(features.detach())).float().unbind(-1)
        mean, spread = self.usual[class_index].unbind(-1)
        return mean + spread * offset, LEAST_SPREAD + spread * log_sigma.clamp(max=2).exp()
