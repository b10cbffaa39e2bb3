"""Muon (K. Jordan et al., 2024) for hidden weights, and AdamW for the rest.

torch.optim.Muon takes no convolutions and works in bfloat16, which most CPUs only emulate.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

MOMENTUM = 0.9
ADAM_SHARE = 0.15  # Of the learning rate, for the weights that are not orthogonalised.
# The whitening changes slowly, and on a CPU costs a tenth of a step.
REFRESH_STEPS = 4
NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)


class Muon(torch.optim.AdamW):
    """In a group marked `orthogonal`, `lr` is the step as a share of the weights' own norm.

    That norm is restored after each step. Otherwise the steps compound, and in a run of thousands a layer
    with no batch norm behind it grows until its units die and the loss spikes.
    """

    def __init__(self, groups: list[dict[str, Any]], betas: Sequence[float] = (0.9, 0.99)) -> None:
        groups = [g | {"lr": ADAM_SHARE * g["lr"]} if g.get("orthogonal") is False else g for g in groups]
        super().__init__(groups, betas=(betas[0], betas[1]), weight_decay=0.0)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None and group.get("orthogonal"):
                    self._orthogonal_step(weight, weight.grad, group["lr"])
                    weight.grad = None  # AdamW passes over it.
        super().step()
        return loss

    def _orthogonal_step(self, weight: Tensor, gradient: Tensor, rate: float) -> None:
        state = self.state[weight]
        if not state:
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
        direction = gradient.lerp_(state["momentum"].lerp_(gradient, 1 - MOMENTUM), MOMENTUM).flatten(1)
        tall = len(direction) > direction.shape[1]
        wide = direction.T if tall else direction
        with torch.autocast(weight.device.type, enabled=False):
            if state["step"] < 2 * REFRESH_STEPS or state["step"] % REFRESH_STEPS == 0:
                state["whitening"] = whitening(wide)
            update = state["whitening"] @ wide
        norm = weight.norm()
        update *= rate * norm / update.norm().clamp(min=1e-12)
        weight.sub_((update.T if tall else update).reshape(weight.shape))
        weight.mul_(norm / weight.norm().clamp(min=1e-12))
        state["step"] += 1


def whitening(matrix: Tensor) -> Tensor:
    """What brings a wide matrix's singular values near its norm, from the left, by way of its Gram matrix."""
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
    return product


def parameter_groups(network: nn.Module, rate: float, backbone_share: float = 1.0) -> list[dict[str, Any]]:
    """Groups for any optimiser. Backbones may learn more slowly, and hidden weights are marked for Muon."""
    groups: dict[tuple[bool, bool], list[Tensor]] = {}
    for name, weight in network.named_parameters():
        if weight.requires_grad:
            hidden = weight.ndim in (2, 4) and min(weight.shape[:2]) >= 16 and "output" not in name
            groups.setdefault((hidden, "backbone" in name), []).append(weight)
    return [
        {"params": weights, "orthogonal": hidden, "lr": rate * (backbone_share if slow else 1)}
        for (hidden, slow), weights in groups.items()
    ]
