"""A measurement prepared for the bank: aligned with the last one, in the object's unit, with its noise."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.interface import Measurement
from bbtrain.filters.kalman import magnitude, outer, smoothstep
from bbtrain.geometry.algebra import identity

Noise = Mapping[str, Tensor]
"""Settings by name: scalars, or [modes, 1, 1, 1] so that they broadcast over a bank's matrices."""

USUAL_CHI2 = 2.0  # A correct noise model stays below this in 97% of lifts.
# A network outputs a valid cuboid even when it is wrong. So corners that fit far better than their sigmas
# predict have correlated errors, which are larger than the lift's covariance says and persist over frames.
CORRELATED_CHI2 = 0.1, 0.4


class BankMeasurement(NamedTuple):
    position: Float[Tensor, "batch 3"]
    rotation: Float[Tensor, "batch 3 3"]
    shape: Float[Tensor, "batch 3"]  # The sides, in the unit of the position.
    rotation_covariance: Float[Tensor, "batch 3 3"]
    # The position's error is white noise of this covariance, plus this matrix times a slow unit drift.
    white: Float[Tensor, "batch modes 1 3 3"]
    drift: Float[Tensor, "batch modes 1 3 3"]
    correlated: Float[Tensor, " batch"]  # From 0, for independent corner errors, to 1.


def prepare_measurement(
    measurement: Measurement, unit: Float[Tensor, "batch 1"], heading: Tensor, chi2: Tensor, noise: Noise
) -> BankMeasurement:
    """Express a detection in `unit` lengths, with its x axis turned to lie nearest to `heading`.

    `chi2` is the track's mean reduced chi-square.
    """
    rotation, sides = align(measurement.rotation, measurement.sides, heading)
    position = measurement.position / unit
    inflation = (measurement.reduced_chi2 / USUAL_CHI2).clamp(min=1.0)
    covariance = measurement.covariance * inflation[:, None, None]
    lifted = (covariance[:, :3, :3] / (unit * unit)[:, None])[:, None, None]

    distance = magnitude(position)[:, None, None, None, None]
    along = outer(position)[:, None, None] / (distance * distance)
    across = identity(3, position) - along
    white = (
        noise["white_scale"].square() * lifted
        + (noise["depth_sigma"] * distance).square() * along
        + ((noise["bearing_sigma"] * distance).square() + noise["centre_sigma"].square()) * across
    )
    share = noise["drift_scale"].square() * lifted
    drift_along = (share * along).sum((-1, -2), keepdim=True) + (noise["depth_drift"] * distance).square()
    drift_across = (share * across).sum((-1, -2), keepdim=True) / 2 + noise["centre_drift"].square()
    drift_across = drift_across + (noise["bearing_drift"] * distance).square()
    drift = (drift_along + 1e-24).sqrt() * along + drift_across.sqrt() * across
    correlated = 1 - smoothstep(chi2, *CORRELATED_CHI2)
    return BankMeasurement(position, rotation, sides / unit, covariance[:, 3:, 3:], white, drift, correlated)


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
