"""From the members' likelihoods to one size."""

import torch
from jaxtyping import Float
from torch import Tensor

Members = Float[Tensor, "batch kinds sizes"]

PATIENCE = 2.0  # Seconds for which evidence about the size waits for motion to confirm it.
LONGEST_ODDS = 60.0  # In nats. No member falls further behind, so each can come back.


def cast_votes(
    evidence: Members, votes: Members, likelihood: Members, excited: Tensor, dt: Tensor
) -> tuple[Members, Members]:
    """Add a detection's log likelihood to the evidence, and count that as votes as far as the size is excited.

    Kinds always compete. Evidence between sizes that is not counted fades.
    """
    evidence = evidence + likelihood
    evidence = (evidence - evidence.amax((1, 2), keepdim=True)).clamp(min=-LONGEST_ODDS)
    by_kind = evidence.logsumexp(2, keepdim=True)
    votes = votes - votes.logsumexp(2, keepdim=True) + by_kind
    pending = evidence - votes
    votes = votes + excited[:, None, None] * pending
    return votes + ((1 - excited) * (dt / -PATIENCE).exp())[:, None, None] * pending, votes


def member_weights(votes: Members, log_sizes: Members, guess: Tensor, spread: Tensor) -> Members:
    """The votes times the guess's log-normal prior, taken at the size that each member has come to."""
    log_weights = votes - ((log_sizes - guess[:, None, None]) / spread[:, None, None]).square() / 2
    return (log_weights - log_weights.flatten(1).logsumexp(1)[:, None, None]).exp()


def weighted_median(weights: Members, values: Members, variances: Members) -> Float[Tensor, " batch"]:
    """A smooth median of a mixture, by Weiszfeld's steps from its mean. It has the least absolute error."""
    centre = (weights * values).sum((1, 2), keepdim=True)
    for _ in range(4):
        pull = weights * torch.rsqrt((values - centre).square() + variances + 1e-6)
        centre = (pull * values).sum((1, 2), keepdim=True) / pull.sum((1, 2), keepdim=True)
    return centre[:, 0, 0]
