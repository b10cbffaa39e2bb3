"""The filter as every loss sees it. One clip, on the edge of a gate, must not outweigh all the others."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.utils._pytree import tree_map

from bbtrain.filters.interface import Estimate, Estimator, Measurement, State
from bbtrain.inference.replay import filter_states, frames_of


class ClipFilter(nn.Module):
    """Like `run_filter`, but on the way back no clip's gradient exceeds `limit` times the batch's median.

    That holds for the measurements, and for the estimator's settings, of which each clip gets a copy.
    `compile` takes a minute or two, and a C++ compiler.
    """

    def __init__(
        self, estimator: Estimator, truncate: int | None = None, compile: bool = False, limit: float = 1.0
    ) -> None:
        super().__init__()
        self.stages, self.truncate, self.limit = _Stages(estimator), truncate, limit
        self._step = partial(self._each_clip, "step")
        self._step = _compiled(self._step) if compile else self._step

    def forward(
        self, measurements: Measurement, size: Float[Tensor, " clips"], size_spread: Float[Tensor, " clips"]
    ) -> Estimate:
        """Measurements of shape [time, clips, ...], whose first row is seen, give estimates of that shape."""
        shared = dict(self.stages.named_parameters())
        copies = _limited([each.expand(len(size), *each.shape) for each in shared.values()], 0, self.limit)
        weights = dict(zip(shared, copies, strict=True))
        frames = frames_of(Measurement(*_limited(list(measurements), 1, self.limit)))
        start, step = partial(self._each_clip, "start", weights), partial(self._step, weights)
        with torch.autocast(size.device.type, enabled=False):
            states = filter_states(start, step, frames, size, size_spread, self.truncate)
            # To `read`, the times of one clip are a batch.
            by_clip = tuple(torch.stack(parts, 1) for parts in zip(*states, strict=True))
            read = vmap(lambda own, state: functional_call(self.stages, own, ("read", state)), out_dims=1)
            return read(weights, by_clip)

    def _each_clip(self, stage: str, weights: dict[str, Tensor], *arguments: Any) -> State:
        def one(own: dict[str, Tensor], *arguments: Any) -> State:
            batch = tree_map(lambda each: each[None], arguments)
            return tuple(each[0] for each in functional_call(self.stages, own, (stage, *batch)))

        return vmap(one)(weights, *arguments)


class _Stages(nn.Module):
    """`functional_call` can only call `forward`."""

    def __init__(self, estimator: Estimator) -> None:
        super().__init__()
        self.estimator = estimator

    def forward(self, stage: str, *arguments: Any) -> Any:
        return getattr(self.estimator, stage)(*arguments)


def _limited(tensors: list[Tensor], clips_axis: int, limit: float) -> list[Tensor]:
    learning = [each for each in tensors if each.requires_grad]
    limited = iter(_Limit.apply(clips_axis, limit, *learning) if learning else ())
    return [next(limited) if each.requires_grad else each for each in tensors]


class _Limit(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, clips_axis: int, limit: float, *tensors: Tensor) -> tuple[Tensor, ...]:
        context.axis, context.limit = clips_axis, limit
        return tuple(each.clone() for each in tensors)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        """A clip whose gradient is not finite gives none."""
        by_clip = [each.movedim(context.axis, -1) for each in gradients]
        norms = torch.cat([each.reshape(-1, each.shape[-1]) for each in by_clip]).norm(dim=0)
        median = norms.where(norms.isfinite() & (norms > 0), torch.nan).nanmedian()
        shares = (context.limit * median / norms).clamp(max=1.0).nan_to_num(0)
        return (
            None,
            None,
            *((each.nan_to_num(0, 0, 0) * shares).movedim(-1, context.axis) for each in by_clip),
        )


def _compiled(step: Callable[..., State]) -> Any:
    warnings.filterwarnings(
        "ignore", "Dynamo detected a call to a `functools.lru_cache`"
    )  # They are constants.
    # Where compiling fails, as without Python's headers, torch then warns and runs the step as it is.
    compiled = torch._dynamo.config.patch(suppress_errors=True)(torch.compile(step, dynamic=False))
    compiled = torch._functorch.config.patch(force_non_lazy_backward_lowering=True)(compiled)

    def run(weights: dict[str, Tensor], state: State, frame: Measurement) -> State:
        # It would be compiled again for every other layout, or set of inputs that need gradients.
        state = tuple(
            (part if part.requires_grad else part.detach().requires_grad_()).contiguous() for part in state
        )
        return compiled(weights, state, Measurement(*(field.contiguous() for field in frame)))

    return run
