"""A detection as the bank takes it: numbered like the one before, in mean sides, with its noise."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.interface import Measurement
from bbtrain.filters.kalman import magnitude, outer, smoothstep
from bbtrain.geometry.algebra import identity

Noise = Mapping[str, Tensor]
"""Settings by name: scalars, or [kinds, 1, 1, 1] so that they broadcast over a bank's matrices."""

USUAL_MISFIT = 2.0  # A right noise model stays below this in 97% of lifts.
# A network draws a neat cuboid even when it is wrong. Corners that fit far better than their noise allows
# therefore err together, and such errors are larger than the lift supposes, and last.
COHERENT_MISFIT = 0.1, 0.4


class Sighting(NamedTuple):
    position: Float[Tensor, "batch 3"]
    rotation: Float[Tensor, "batch 3 3"]
    shape: Float[Tensor, "batch 3"]  # The sides, in the unit of the position.
    turn_covariance: Float[Tensor, "batch 3 3"]
    # The position's error is white noise of this covariance, plus this matrix times a slow unit drift.
    white: Float[Tensor, "batch kinds 1 3 3"]
    drift: Float[Tensor, "batch kinds 1 3 3"]
    coherent: Float[Tensor, " batch"]  # From 0, for corners that err each on its own, to 1.


def sight(
    measurement: Measurement, unit: Float[Tensor, "batch 1"], heading: Tensor, misfit: Tensor, noise: Noise
) -> Sighting:
    """Express a detection in `unit` lengths, with its x axis turned to lie nearest to `heading`.

    `misfit` is the track's usual one.
    """
    rotation, sides = align(measurement.rotation, measurement.sides, heading)
    position = measurement.position / unit
    covariance = measurement.covariance * (measurement.misfit / USUAL_MISFIT).clamp(min=1.0)[:, None, None]
    lifted = (covariance[:, :3, :3] / (unit * unit)[:, None])[:, None, None]

    reach = magnitude(position)[:, None, None, None, None]
    along = outer(position)[:, None, None] / (reach * reach)
    across = identity(3, position) - along
    white = (
        noise["white_scale"].square() * lifted
        + (noise["depth_sigma"] * reach).square() * along
        + ((noise["bearing_sigma"] * reach).square() + noise["centre_sigma"].square()) * across
    )
    share = noise["drift_scale"].square() * lifted
    drift_along = (share * along).sum((-1, -2), keepdim=True) + (noise["depth_drift"] * reach).square()
    drift_across = (share * across).sum((-1, -2), keepdim=True) / 2 + noise["centre_drift"].square()
    drift_across = drift_across + (noise["bearing_drift"] * reach).square()
    drift = (drift_along + 1e-24).sqrt() * along + drift_across.sqrt() * across
    coherent = 1 - smoothstep(misfit, *COHERENT_MISFIT)
    return Sighting(position, rotation, sides / unit, covariance[:, 3:, 3:], white, drift, coherent)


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
