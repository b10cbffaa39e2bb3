"""A measurement prepared for the bank: aligned with the last one, and in the object's own unit."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.interface import Measurement
from bbtrain.filters.kalman import magnitude, quadratic_form

MOST_STATED = 0.3  # Of the range. One wild lift must not widen a whole track's band.
USUAL_CHI2 = 2.0  # A correct noise model stays below this in 97% of lifts.


class Detection(NamedTuple):
    position: Float[Tensor, "batch 3"]
    distance: Float[Tensor, "batch 1"]
    ray: Float[Tensor, "batch 3"]
    rotation: Float[Tensor, "batch 3 3"]
    sides: Float[Tensor, "batch 3"]
    position_covariance: Float[Tensor, "batch 3 3"]
    rotation_covariance: Float[Tensor, "batch 3 3"]
    range_variance: Float[Tensor, " batch"]  # As stated, in shares of the range.
    # That variance, less what the misfit shows. A neat cuboid is wrong as a whole.
    unexplained: Float[Tensor, " batch"]


def prepare(measurement: Measurement, unit: Float[Tensor, "batch 1"], heading: Tensor) -> Detection:
    """Express a detection in `unit` lengths, with its x axis turned to lie nearest to `heading`."""
    rotation, sides = align(measurement.rotation, measurement.sides, heading)
    position, chi2 = measurement.position / unit, measurement.reduced_chi2
    distance = magnitude(position)[:, None]
    covariance = measurement.covariance * (chi2 / USUAL_CHI2).clamp(min=1.0)[:, None, None]
    covariances = covariance[:, :3, :3] / unit.square()[:, None], covariance[:, 3:, 3:]
    stated = quadratic_form(covariances[0], position / distance.square())
    unexplained = stated.clamp(min=0.0, max=MOST_STATED**2) * (1 - chi2.clamp(max=USUAL_CHI2))
    return Detection(
        position, distance, position / distance, rotation, sides / unit, *covariances, stated, unexplained
    )


def align(
    rotation: Float[Tensor, "batch 3 3"], sides: Float[Tensor, "batch 3"], heading: Float[Tensor, "batch 3"]
) -> tuple[Float[Tensor, "batch 3 3"], Float[Tensor, "batch 3"]]:
    """Of a cuboid's four descriptions, quarter turns apart, the one whose x axis is nearest to `heading`."""
    x, y, z = rotation.unbind(-1)
    on_x, on_y = (x * heading).sum(-1, keepdim=True), (y * heading).sum(-1, keepdim=True)
    swap = on_y.abs() > on_x.abs()
    level = torch.where(swap[:, None], torch.stack([y, -x], -1), rotation[:, :, :2])
    level = torch.where((torch.where(swap, on_y, on_x) < 0)[:, None], -level, level)
    swapped = torch.cat([sides[:, 1:2], sides[:, :1], sides[:, 2:]], -1)
    return torch.cat([level, z[:, :, None]], -1), torch.where(swap, swapped, sides)
