"""The sizes that the members start from, and how much each is believed."""

from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.kalman import smoothstep

Members = Float[Tensor, "batch kinds sizes"]

WIDEST_RUNG = 0.5  # Of its inverse size. A wider Gaussian would give much weight to negative sizes.
DISCREDITED = 30.0, 50.0  # Nats behind the best size of its kind.
LAST_RUNG_REACH = 2.5  # In spreads of the guess. Beyond it, the rungs' tails are far fatter than the guess's.


@dataclass(frozen=True)
class Ladder:
    """The guess's log-normal prior as a sum of narrow ones. Step and width are in spreads of the guess."""

    rungs: int
    step: float
    width: float

    def offsets(self, like: Tensor) -> Float[Tensor, " sizes"]:
        return like.new_tensor([(rung - (self.rungs - 1) / 2) * self.step for rung in range(self.rungs)])

    def log_sizes(self, guess: Float[Tensor, " batch"], spread: Float[Tensor, " batch"]) -> Members:
        return guess[:, None, None] + spread[:, None, None] * self.offsets(guess)

    def widths(self, spread: Float[Tensor, " batch"]) -> Members:
        return (self.width * spread).clamp(max=WIDEST_RUNG)[:, None, None]

    def votes_by_pull(self, evidence: Members, log_sizes: Members, guess: Tensor, spread: Tensor) -> Members:
        """Share each kind's evidence among its sizes by how far the data have pulled each from its rung.

        The pull over the rung's variance is the slope of the log evidence (Tweedie's formula). Unlike the
        likelihood, it does not favour whichever size best makes up for a noise level that is wrong.
        """
        slope = ((log_sizes - self.log_sizes(guess, spread)).exp() - 1) / self.widths(spread).square()
        # A member that has lost its way is pulled hard in any direction. One that predicts far worse than the
        # best of its kind is taken to be pulled towards that one.
        offsets = self.offsets(guess)
        to_best = ((evidence.softmax(2) * offsets).sum(2, keepdim=True) - offsets).clamp(-1.0, 1.0)
        discredited = smoothstep(evidence.amax(2, keepdim=True) - evidence, *DISCREDITED)
        slope = slope + discredited * (to_best * slope.abs() - slope)
        trapezoid = guess.new_tensor(
            [[(a < b) + (a == b) / 2 for b in range(self.rungs)] for a in range(self.rungs)]
        )
        votes = (slope * self.step * spread[:, None, None]) @ trapezoid + self._log_prior(guess)
        return votes - votes.logsumexp(2, keepdim=True) + evidence.logsumexp(2, keepdim=True)

    def votes_by_likelihood(self, evidence: Members) -> Members:
        return evidence + self._log_prior(evidence)

    def _log_prior(self, like: Tensor) -> Float[Tensor, " sizes"]:
        return self.offsets(like).square() / (-2 * (1 - self.width**2))


def member_weights(votes: Members, log_sizes: Members, guess: Tensor, spread: Tensor) -> Members:
    """The votes as shares, less the guess's own verdict on members that have strayed past the ladder."""
    distance = ((log_sizes - guess[:, None, None]) / spread[:, None, None]).square()
    log_weights = votes - (distance - LAST_RUNG_REACH**2).clamp(min=0.0) / 2
    return (log_weights - log_weights.flatten(1).logsumexp(1)[:, None, None]).exp()


def weighted_median(weights: Members, values: Members, variances: Members) -> Float[Tensor, " batch"]:
    """A smooth median of a mixture, by Weiszfeld's steps from its mean. It has the least absolute error."""
    centre = (weights * values).sum((1, 2), keepdim=True)
    for _ in range(4):
        pull = weights / ((values - centre).square() + variances + 1e-6).sqrt()
        centre = (pull * values).sum((1, 2), keepdim=True) / pull.sum((1, 2), keepdim=True)
    return centre[:, 0, 0]
