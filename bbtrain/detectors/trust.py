"""The head that learns through the filter: how far to trust a detection, and how to correct it."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from bbtrain.runtime.io.cuboid_table import TRUST

COMPONENTS = 16
# What a weight of 1 does to each output, in the order of TRUST, so that all can learn at one rate.
UNITS = (1.0, 1.0, 1.0, 1.0, 0.05, 0.3, 0.3, 0.05, 3.0, 3.0, 1.0)


class TrustHead(nn.Module):
    """A linear map of the principal components of a network's last features. It starts by changing nothing.

    A clip teaches about one number, its object's size, so only the few weights after the projection learn.
    """

    mean: Tensor
    projection: Tensor
    units: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("projection", torch.zeros(width, COMPONENTS))
        self.register_buffer("units", torch.tensor(UNITS), persistent=False)
        self.weight = nn.Parameter(torch.zeros(COMPONENTS, len(TRUST)))
        self.bias = nn.Parameter(torch.zeros(len(TRUST)))

    @torch.no_grad()
    def set_projection(self, features: Float[Tensor, "n width"]) -> None:
        """The components of these features get a total variance of 1, in equal shares."""
        variances, directions = torch.linalg.eigh(features.double().T.cov(correction=0))
        variances = variances[-COMPONENTS:] + 1e-4 * variances[-1] + 1e-12
        self.mean.copy_(features.mean(0))
        self.projection.copy_(directions[:, -COMPONENTS:] / (COMPONENTS * variances).sqrt())

    def forward(self, features: Float[Tensor, "*batch width"]) -> Float[Tensor, "*batch outputs"]:
        # Bounded, since a robot meets pictures that are unlike any in training.
        components = ((features - self.mean) @ self.projection).clamp(-1.0, 1.0)
        return self.units * (components @ self.weight + self.bias)


class WithTrust(nn.Module):
    """A finder or a refiner with one more output."""

    def __init__(self, network: nn.Module, trust: TrustHead) -> None:
        super().__init__()
        self.network, self.trust = network, trust

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        *outputs, summary = self.network.summarised(*inputs)  # type: ignore[operator]
        return *outputs, self.trust(summary)
