"""A narrow prior with a broad tail, since a look-alike may have another size."""

import math

from jaxtyping import Float
from torch import Tensor

TAIL_SPREAD = 0.7
TAIL_ODDS = 0.02
DOUBT = 0.1  # Motion's estimate errs by this much for a whole track, which must not pull a known size along.
EXACT_SPREAD = 0.015  # A narrower prior is taken at its word, and has no tail.


def with_tail(
    mean: Float[Tensor, " batch"], variance: Float[Tensor, " batch"], spread: Float[Tensor, " batch"]
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and variance of log(size / guess) under a prior of `spread`, and the tail's probability.

    The arguments are those under the tail alone. A prior that is as broad leaves them as they are.
    """
    core, tail = spread.square(), spread.clamp(min=TAIL_SPREAD).square()
    precision = 1 / variance - 1 / tail
    doubted = 1 + precision * DOUBT**2 * (1 - core / tail)
    precision, pull = precision / doubted, mean / variance / doubted
    in_core, in_tail = (1 / (1 / prior + precision) for prior in (core, tail))
    log_odds = (pull.square() * (in_tail - in_core) + (in_tail / tail * core / in_core).log()) / 2
    # ONNX Runtime's sigmoid is only approximate.
    share = (spread > EXACT_SPREAD) / (1 + (-log_odds - math.log(TAIL_ODDS)).exp())
    apart = mean - pull * in_core
    blended = in_core * (share * (variance / in_core).log()).exp() + share * (1 - share) * apart.square()
    return mean - (1 - share) * apart, blended, share
