"""Muon (K. Jordan et al., 2024) for hidden weights, and AdamW for the rest.

torch.optim.Muon takes no convolutions and works in bfloat16, which most CPUs only emulate.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

MOMENTUM = 0.9
NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)


class Muon(torch.optim.AdamW):
    """In a group marked `orthogonal`, `lr` is the step as a share of the weights' own norm."""

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is None:
                    continue
                weight.grad.nan_to_num_(0, 0, 0)  # One wild sample must not end a long run.
                if group.get("orthogonal"):
                    if not self.state[weight]:
                        self.state[weight].update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
                    momentum = self.state[weight]["momentum"].lerp_(weight.grad, 1 - MOMENTUM)
                    update = orthogonalised(weight.grad.lerp_(momentum, MOMENTUM).flatten(1))
                    scale = group["lr"] * weight.norm() / update.norm().clamp(min=1e-12)
                    weight.sub_(update.mul_(scale).reshape(weight.shape))
                    weight.grad = None  # AdamW passes over it.
        super().step()
        return loss


def orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values brought near 1. The steps run on its small Gram matrix."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    with torch.autocast(matrix.device.type, enabled=False):
        matrix = matrix / matrix.norm().clamp(min=1e-20)
        gram = matrix @ matrix.T
        norm = gram.norm().clamp(min=1e-20)  # Bounds the largest eigenvalue, and more tightly than the trace.
        gram, (a, b, c) = gram / norm, NEWTON_SCHULZ
        product = torch.eye(len(gram), dtype=gram.dtype, device=gram.device) / norm.sqrt()
        for remaining in reversed(range(3)):
            factor = torch.addmm(gram, gram, gram, beta=b, alpha=c)
            factor.diagonal().add_(a)
            product = factor @ product
            gram = factor @ gram @ factor if remaining else gram
        return product @ matrix


def parameter_groups(network: nn.Module, rate: float, backbone_share: float = 1.0) -> list[dict[str, Any]]:
    """Groups for `Muon`. Output layers, biases and norms go to AdamW; backbones may learn more slowly."""
    groups: dict[tuple[bool, bool], list[Tensor]] = {}
    for name, weight in network.named_parameters():
        if weight.requires_grad:
            hidden = weight.ndim in (2, 4) and min(weight.shape[:2]) >= 16 and "output" not in name
            groups.setdefault((hidden, "backbone" in name), []).append(weight)
    return [
        {
            "params": weights,
            "orthogonal": hidden,
            "lr": rate * (1 if hidden else 0.15) * (backbone_share if slow else 1),
        }
        for (hidden, slow), weights in groups.items()
    ]
