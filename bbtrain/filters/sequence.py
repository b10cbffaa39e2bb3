"""Running an estimator over whole clips."""

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.interface import Estimate, Estimator, Measurement


def run_filter(
    estimator: Estimator,
    measurements: Measurement,
    size: Float[Tensor, " batch"],
    size_spread: Float[Tensor, " batch"],
    truncate: int | None = None,
) -> Estimate:
    """Filter measurements of shape [time, batch, ...], whose first row is seen, into estimates of that shape.

    With `truncate`, gradients stop at every so many steps.
    """
    first, *rest = (
        Measurement(*row) for row in zip(*(field.unbind() for field in measurements), strict=True)
    )
    with torch.autocast(size.device.type, enabled=False):
        states = [estimator.start(first, size.double(), size_spread.double())]
        for index, measurement in enumerate(rest, start=1):
            state = states[-1]
            if truncate and index % truncate == 0:
                state = tuple(part.detach() for part in state)
            states.append(estimator.step(state, measurement))
        estimate = estimator.read(tuple(torch.cat(parts) for parts in zip(*states, strict=True)))
    return Estimate(*(field.unflatten(0, (len(states), -1)) for field in estimate))
