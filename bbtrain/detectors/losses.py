"""The losses that all networks share: on the corners, their uncertainty and the proportions."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from bbtrain.runtime.geometry.cuboid import equal_orders

RATIO_WEIGHT = 3.0
OUTLINE_WEIGHT = 2.0
FAR = 1e6  # Pixels.


class Shape(NamedTuple):
    """A network's prediction of one cuboid."""

    corners: Float[Tensor, "*batch 8 2"]
    sigma: Float[Tensor, "*batch 8 2"]  # The standard deviation of a Laplace distribution.
    log_sides: Float[Tensor, "*batch 3"]  # Up to a common constant.

    @property
    def sides(self) -> Float[Tensor, "*batch 3"]:
        """In units of the length."""
        return (self.log_sides - self.log_sides[..., :1]).exp()


def quarter_turns(
    corners: Float[Tensor, "n 8 2"], sides: Float[Tensor, "n 3"], symmetry: Int[Tensor, " n"]
) -> tuple[Float[Tensor, "n 4 8 2"], Float[Tensor, "n 4 3"], Float[Tensor, "n 4"]]:
    """A label numbered from each of its four sides, with a penalty that is infinite where that is wrong."""
    corner_orders, side_orders = (torch.as_tensor(order, device=corners.device) for order in equal_orders(4))
    allowed = torch.arange(4, device=corners.device) * symmetry[:, None] % 4 == 0
    return corners[:, corner_orders], sides[:, side_orders], torch.where(allowed, 0.0, math.inf)


def best_order(
    found: Float[Tensor, "n 8 2"],
    corners: Float[Tensor, "n 8 2"],
    sides: Float[Tensor, "n 3"],
    symmetry: Int[Tensor, " n"],
) -> tuple[Float[Tensor, "n 8 2"], Float[Tensor, "n 3"]]:
    """The label's corners and sides in that of its equal orders which lies nearest to the corners found."""
    corners, sides, penalty = quarter_turns(corners, sides, symmetry)
    turn = ((found.detach()[:, None] - corners).abs().nansum((-1, -2)) + penalty).argmin(-1)
    rows = torch.arange(len(turn), device=turn.device)
    return corners[rows, turn], sides[rows, turn]


def shape_loss(
    shape: Shape, corners: Float[Tensor, "*batch 8 2"], sides: Float[Tensor, "*batch 3"]
) -> Float[Tensor, "*batch"]:
    """The corners' negative log likelihood, in units of the object's size, plus the proportions' error.

    Corners and sides that the label lacks (NaN) are masked out.
    """
    known = corners.isfinite()
    size = _outline(corners, known)[1][..., None, None]
    error = (shape.corners - corners.nan_to_num()).abs()
    nll = math.sqrt(2) * error / shape.sigma + (shape.sigma / size).log()
    corner_loss = (nll * known).sum((-1, -2)) / known.sum((-1, -2)).clamp(min=1)
    log_ratio_error = shape.log_sides - sides.nan_to_num(1.0).log()
    log_ratio_error = log_ratio_error - log_ratio_error.mean(-1, keepdim=True)
    ratio_loss = log_ratio_error.abs().mean(-1) * sides.isfinite().all(-1)
    return corner_loss + RATIO_WEIGHT * ratio_loss


def voter_loss(
    shape: Shape, corners: Float[Tensor, "*batch 8 2"], sides: Float[Tensor, "*batch 3"]
) -> Float[Tensor, "*batch"]:
    """`shape_loss`, plus the error of the corners' bounding rectangle, for a head with a single hypothesis.

    Unsure which end is the front, such a head would put every corner in the middle, and leave no box to crop.
    """
    known = corners.isfinite()
    (found, _), (true, size) = _outline(shape.corners, known), _outline(corners, known)
    return shape_loss(shape, corners, sides) + OUTLINE_WEIGHT * (found - true).abs().sum(-1) / size


def _outline(
    corners: Float[Tensor, "*batch 8 2"], known: Bool[Tensor, "*batch 8 2"]
) -> tuple[Float[Tensor, "*batch 4"], Float[Tensor, "*batch"]]:
    """The known corners' bounding rectangle, and its diagonal."""
    low, high = known_bounds(corners, known)
    return torch.cat([low, high], -1), (high - low).norm(dim=-1).clamp(1, FAR)


def known_bounds(
    corners: Float[Tensor, "*batch 8 2"], known: Bool[Tensor, "*batch 8 2"]
) -> tuple[Float[Tensor, "*batch 2"], Float[Tensor, "*batch 2"]]:
    """The least and the greatest known coordinates. Where none is known, they are FAR and -FAR."""
    return corners.where(known, FAR).amin(-2), corners.where(known, -FAR).amax(-2)
