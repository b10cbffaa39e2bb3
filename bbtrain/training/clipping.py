"""Guards on gradients. Through a filter, a track on the edge of a gate has a huge one."""

from collections.abc import Iterable

import numpy as np
from torch import Tensor, nn

FACTOR, MEMORY = 1.5, 20


def zero_bad_gradients(parameters: Iterable[Tensor]) -> None:
    """One outlier must not end a long run."""
    for weight in parameters:
        if weight.grad is not None:
            weight.grad.nan_to_num_(0, 0, 0)


def clip_to_median(parameters: Iterable[Tensor], norms: list[float]) -> None:
    """Clip to a little over the median of the recent `norms`, to which this gradient's is added."""
    parameters = list(parameters)
    zero_bad_gradients(parameters)
    limit = FACTOR * float(np.median(norms)) if norms else np.inf
    norms[:] = [*norms[-MEMORY:], float(nn.utils.clip_grad_norm_(parameters, limit))]
