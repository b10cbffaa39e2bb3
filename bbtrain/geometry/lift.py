"""The lift: a differentiable PnP, from a cuboid's corners to its attitude and normalised position."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.geometry.algebra import cross, det2, identity, inverse2, inverse6, normalise, small_rotation
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS

GAUSS_NEWTON_STEPS = 4
DEGREES_OF_FREEDOM = 16 - 6


class Lifted(NamedTuple):
    """A cuboid's pose in the camera frame, in units of its length."""

    rotation: Float[Tensor, "*batch 3 3"]
    position: Float[Tensor, "*batch 3"]
    # Of the position, then of a small rotation vector applied on the left.
    covariance: Float[Tensor, "*batch 6 6"]
    misfit: Float[Tensor, "*batch"]  # `reduced_chi2`, by the name that the constructor and bundles use.

    @property
    def reduced_chi2(self) -> Float[Tensor, "*batch"]:
        """Chi-square per degree of freedom: about 1 if the corners are as noisy as their sigmas say."""
        return self.misfit


def lift_pixels(
    camera: Camera,
    corners: Float[Tensor, "*batch 8 2"],
    sigma: Float[Tensor, "*batch 8 2"],
    sides: Float[Tensor, "*batch 3"],
) -> Lifted:
    """Lift corner pixels, given their standard deviations in pixels and the sides in any unit."""
    return lift(*camera.sightings(corners.double(), sigma.double(), torch), sides.double())


def lift(
    rays: Float[Tensor, "*batch 8 3"],
    weights: Float[Tensor, "*batch 8 2 3"],
    sides: Float[Tensor, "*batch 3"],
) -> Lifted:
    """The maximum-likelihood pose, from the corners' rays and weights as `Camera.sightings` gives them.

    Only the sides' ratios count.
    """
    sides = sides / sides[..., :1]
    points = sides.new_tensor(UNIT_CORNERS.tolist()) * sides[..., None, :]
    rotation, position = _weak_perspective(rays, sides)
    for _ in range(GAUSS_NEWTON_STEPS):
        arms = points @ rotation.transpose(-1, -2)
        residual, jacobian = _linearise(arms, position, weights)
        # The ridge keeps the result finite for degenerate corners, such as eight equal ones.
        ridge = identity(6, rays) * 1e-12
        information = jacobian.transpose(-1, -2) @ jacobian
        covariance = inverse6(information + ridge * (1 + information))
        step = -covariance @ (jacobian.transpose(-1, -2) @ residual)
        shift, turn = step[..., :3, 0], step[..., 3:, 0]
        # A step shorter than the range cannot carry the object through the camera.
        relative_step = (shift * shift).sum(-1, keepdim=True) / (position * position).sum(-1, keepdim=True)
        position = position + shift / (1 + 2 * relative_step).sqrt()
        rotation = small_rotation(turn) @ rotation
    remaining = (residual + jacobian @ step)[..., 0]
    covariance = (covariance + covariance.transpose(-1, -2)) / 2
    return Lifted(rotation, position, covariance, (remaining * remaining).sum(-1) / DEGREES_OF_FREEDOM)


def _weak_perspective(
    rays: Float[Tensor, "*batch 8 3"], sides: Float[Tensor, "*batch 3"]
) -> tuple[Float[Tensor, "*batch 3 3"], Float[Tensor, "*batch 3"]]:
    """A first pose. Along its mean ray, a cuboid projects as two rows of its rotation over its range."""
    forward = normalise(rays.sum(-2))
    # The camera's x axis after the shortest turn from its z axis to that ray.
    x, y, z = forward[..., :1], forward[..., 1:2], forward[..., 2:]
    right = torch.cat([1 - x * x / (1 + z), -x * y / (1 + z), -x], -1)
    across = torch.stack([right, cross(forward, right)], -2)
    flat = across @ rays.transpose(-1, -2)
    rows = flat @ sides.new_tensor(UNIT_CORNERS.tolist()) / (2 * sides[..., None, :])
    rows = rows + 1e-9 * identity(3, rays)[:2]
    gram = rows @ rows.transpose(-1, -2)
    trace = gram[..., :1, :1] + gram[..., 1:, 1:]
    root_det = (det2(gram)[..., None, None].abs() + 1e-14 * trace * trace).sqrt()
    root_trace = (trace + 2 * root_det).sqrt()
    rows = inverse2((gram + root_det * identity(2, rays)) / root_trace) @ rows
    first = normalise(rows[..., 0, :])
    third = normalise(cross(first, rows[..., 1, :]))
    view_from_object = torch.stack([first, cross(third, first), third], -2)
    view_from_camera = torch.cat([across, forward[..., None, :]], -2)
    return view_from_camera.transpose(-1, -2) @ view_from_object, forward * 2 / root_trace[..., 0]


def _linearise(
    arms: Float[Tensor, "*batch 8 3"],
    position: Float[Tensor, "*batch 3"],
    weights: Float[Tensor, "*batch 8 2 3"],
) -> tuple[Float[Tensor, "*batch 16 1"], Float[Tensor, "*batch 16 6"]]:
    """The corners' residuals in standard deviations, and their Jacobian by position and rotation."""
    points = (arms + position[..., None, :])[..., None, :]
    distance = (points * points).sum(-1, keepdim=True).sqrt()
    directions = points / distance
    residual = (weights * directions).sum(-1, keepdim=True)
    by_position = (weights - residual * directions) / distance
    jacobian = torch.cat([by_position, cross(arms[..., None, :], by_position)], -1)
    return residual.flatten(-3, -2), jacobian.flatten(-3, -2)
