"""The grid of sizes that the filters start from, and the weight of each filter."""

from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.kalman import smoothstep

PerFilter = Float[Tensor, "batch modes sizes"]

MAX_WIDTH = 0.5  # Of its inverse size. A wider Gaussian would give much weight to negative sizes.
DIVERGED = 30.0, 50.0  # Log likelihood, in nats, below the best size of the same mode.
GRID_EXTENT = 2.5  # In sigmas of the prior. Beyond it, the mixture's tails are far heavier than the prior's.


@dataclass(frozen=True)
class SizeGrid:
    """The log-normal prior on the size as a mixture of narrow ones. Step and width are in its sigmas."""

    points: int
    step: float
    width: float

    def offsets(self, like: Tensor) -> Float[Tensor, " sizes"]:
        return like.new_tensor([(point - (self.points - 1) / 2) * self.step for point in range(self.points)])

    def log_sizes(self, guess: Float[Tensor, " batch"], spread: Float[Tensor, " batch"]) -> PerFilter:
        return guess[:, None, None] + spread[:, None, None] * self.offsets(guess)

    def widths(self, spread: Float[Tensor, " batch"]) -> PerFilter:
        return (self.width * spread).clamp(max=MAX_WIDTH)[:, None, None]

    def log_weights_by_slope(
        self, evidence: PerFilter, log_sizes: PerFilter, guess: Tensor, spread: Tensor
    ) -> PerFilter:
        """Divide each mode's evidence among its sizes by integrating the log evidence's slope over the grid.

        The slope is a filter's shift from its grid point over its prior variance (Tweedie's formula). Unlike
        the likelihood, it does not favour whichever size best makes up for a wrong noise level.
        """
        slope = ((log_sizes - self.log_sizes(guess, spread)).exp() - 1) / self.widths(spread).square()
        # The slope of a diverged filter is large and has either sign, so it is turned towards the best size.
        offsets = self.offsets(guess)
        to_best = ((evidence.softmax(2) * offsets).sum(2, keepdim=True) - offsets).clamp(-1.0, 1.0)
        diverged = smoothstep(evidence.amax(2, keepdim=True) - evidence, *DIVERGED)
        slope = slope + diverged * (to_best * slope.abs() - slope)
        trapezoid = guess.new_tensor(
            [[(a < b) + (a == b) / 2 for b in range(self.points)] for a in range(self.points)]
        )
        log_weights = (slope * self.step * spread[:, None, None]) @ trapezoid + self._log_prior(guess)
        return log_weights - log_weights.logsumexp(2, keepdim=True) + evidence.logsumexp(2, keepdim=True)

    def log_weights_by_likelihood(self, evidence: PerFilter) -> PerFilter:
        return evidence + self._log_prior(evidence)

    def _log_prior(self, like: Tensor) -> Float[Tensor, " sizes"]:
        return self.offsets(like).square() / (-2 * (1 - self.width**2))


def filter_weights(log_weights: PerFilter, log_sizes: PerFilter, guess: Tensor, spread: Tensor) -> PerFilter:
    """Normalised weights, with the prior's penalty on filters whose size has moved beyond the grid."""
    distance = ((log_sizes - guess[:, None, None]) / spread[:, None, None]).square()
    penalised = log_weights - (distance - GRID_EXTENT**2).clamp(min=0.0) / 2
    return (penalised - penalised.flatten(1).logsumexp(1)[:, None, None]).exp()


def weighted_median(weights: PerFilter, values: PerFilter, variances: PerFilter) -> Float[Tensor, " batch"]:
    """A smooth median of a mixture, by Weiszfeld's steps from its mean. It has the least absolute error."""
    centre = (weights * values).sum((1, 2), keepdim=True)
    for _ in range(4):
        pull = weights / ((values - centre).square() + variances + 1e-6).sqrt()
        centre = (pull * values).sum((1, 2), keepdim=True) / pull.sum((1, 2), keepdim=True)
    return centre[:, 0, 0]
