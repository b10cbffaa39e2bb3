"""The Kalman filter of the path, in the object's own unit, where it needs no size.

Its mean has several columns with one covariance and one gain. One follows the detections, and the other the
camera in guessed sizes. The filter is linear, so for any size the path is the first column plus guess / size
times the second. A multicopter adds a third.
"""

import math
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

from bbtrain.filters.bank.measurement import Detection
from bbtrain.filters.kalman import apply
from bbtrain.geometry.algebra import identity, inverse3, normalise, outer

Noise = Mapping[str, Tensor]

# Positions are taken from the camera. The force is the acceleration plus drag.
POSITION, VELOCITY, FORCE, DRIFT = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 12)
BLOCKS, OTHERS = 4, 9
DETECTED, CAMERA, TILTED = 0, 1, 2
MAX_SIGMAS = 3.0  # A larger residual adapts the noise no more than this one.
MAX_LOG_JERK = 12.0
START_COUNT = 5.0  # The settings' white noise counts as so many detections.


class Path(NamedTuple):
    columns: Float[Tensor, "batch modes n columns"]
    covariance: Float[Tensor, "batch modes n n"]
    log_jerk_scale: Float[Tensor, "batch modes"]  # Of its variance.
    recent_residual: Float[Tensor, "batch modes 3"]  # Low-pass filtered, in sigmas.
    jitter: Float[
        Tensor, "batch 2"
    ]  # Learned white variance along and across the ray, as shares of the range.


class Residuals(NamedTuple):
    columns: Float[Tensor, "batch modes 3 columns"]
    covariance: Float[Tensor, "batch modes 3 3"]
    cross_covariance: Float[Tensor, "batch modes n 3"]
    white: Float[Tensor, "batch 1 3 3"]
    projectors: Float[Tensor, "batch 2 3 3"]  # Along and across the ray.


class PathFilter(nn.Module):
    """`shape` is, for each mode, the covariance [batch, modes, 3, 3] of its motion up to a scale."""

    blocks: Tensor
    transition_basis: Tensor
    jerk_basis: Tensor
    powers: Tensor
    ranks: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.added_columns, axes, eye = columns - 1, torch.eye(3), torch.eye(BLOCKS)
        shift = pad(eye[1:3], (0, 0, 0, 2))
        transitions = torch.stack(
            [(eye[0] + eye[2]).diag(), eye[1].diag(), shift, shift @ shift, eye[3].diag()]
        )
        # White jerk, integrated i and j times, adds dt^(i+j+1) / (i! j! (i+j+1)) to their covariance.
        jerk = torch.zeros(6, BLOCKS, BLOCKS, dtype=torch.float64)
        for i, j in product(range(3), repeat=2):
            jerk[i + j + 1, 2 - i, 2 - j] = 1 / (math.factorial(i) * math.factorial(j) * (i + j + 1))
        for name, constant in {
            "blocks": torch.kron(torch.diag_embed(eye), axes),
            "transition_basis": transitions.flatten(1),
            "jerk_basis": jerk.flatten(1),
            "powers": torch.arange(6),
            "ranks": torch.arange(1, 3),
        }.items():
            self.register_buffer(name, constant.double(), persistent=False)

    def start(self, seen: Detection, shape: Tensor, noise: Noise) -> Path:
        jitter = torch.stack([noise["depth_sigma"], noise["bearing_sigma"]]).square() + 0 * seen.distance
        white, drift, _ = self._errors(seen, jitter, noise)
        drifted = self.blocks[3, DRIFT] - drift @ self.blocks[0, POSITION]
        covariance = self._unknown_rates(shape, noise) + drifted.transpose(-1, -2) @ drifted
        zero = torch.zeros_like(covariance[..., 0, :3])
        columns = pad((seen.position[:, None] + zero)[..., None], (0, self.added_columns, 0, OTHERS))
        return Path(columns, covariance + pad(white, (0, OTHERS) * 2), zero[..., 0], zero, jitter)

    def predict(self, path: Path, dt: Tensor, travel: Tensor, shape: Tensor, noise: Noise) -> Path:
        """`travel` is the camera's, in guessed sizes."""
        powers, kept = dt[:, None] ** self.powers, (-dt[:, None] / noise["drift_time"]).exp()
        gained = glide(dt[:, None], noise)
        factors = powers[:, :1], 1 - noise["drag"] * gained, gained, gained * dt[:, None] / 2, kept
        transition = (torch.cat(factors, -1) @ self.transition_basis).reshape(-1, 1, BLOCKS, BLOCKS)
        jerk = (noise["jerk"].square() * path.log_jerk_scale.exp())[..., None, None] * shape
        added = _kronecker((powers @ self.jerk_basis).reshape(-1, 1, BLOCKS, BLOCKS), jerk)
        # Residuals that last along the ray are likelier a cuboid that swells than an object that darts.
        ray = normalise(path.columns[:, :, POSITION, DETECTED])
        swell = noise["swell"] * outer(ray * (ray * path.recent_residual).sum(-1, keepdim=True))
        drift = self.blocks[3] + pad(swell, (OTHERS, 0) * 2)
        added = torch.addcmul(added, (1 - kept.square())[..., None, None], drift)
        travel = pad(travel[:, None, :, None], (CAMERA, self.added_columns - CAMERA, 0, OTHERS))
        covariance = _times(transition, _times(transition, path.covariance).transpose(-1, -2)) + added
        return path._replace(columns=_times(transition, path.columns) - travel, covariance=covariance)

    def forget(self, path: Path, share: Tensor, seen: Detection, shape: Tensor, noise: Noise) -> Path:
        """Where `share` is 1, the object may be anywhere, at any speed."""
        away = (seen.position - path.columns[:, 0, POSITION, DETECTED]).square().sum(-1)
        unknown = torch.addcmul(
            self._unknown_rates(shape, noise), (100 + away)[:, None, None, None], self.blocks[0]
        )
        return path._replace(covariance=torch.addcmul(path.covariance, share[:, None, None, None], unknown))

    def residuals(self, path: Path, seen: Detection, noise: Noise) -> Residuals:
        white, drift, projectors = self._errors(seen, path.jitter, noise)
        matrix = self.blocks[0, POSITION] + drift @ self.blocks[3, DRIFT]
        cross = path.covariance @ matrix.transpose(-1, -2)
        columns = pad(seen.position[:, None, :, None], (0, self.added_columns)) - matrix @ path.columns
        return Residuals(columns, matrix @ cross + white, cross, white, projectors)

    def correct(self, path: Path, residuals: Residuals, inlier: Tensor) -> Path:
        """Joseph's update, with the optimal gain times `inlier`."""
        inlier = inlier[:, None, None, None]
        gain = inlier * residuals.cross_covariance @ inverse3(residuals.covariance)
        covariance = path.covariance - ((2 - inlier) * gain) @ residuals.cross_covariance.transpose(-1, -2)
        columns = path.columns + gain @ residuals.columns
        return path._replace(columns=columns, covariance=(covariance + covariance.transpose(-1, -2)) / 2)

    def adapt(
        self,
        path: Path,
        residuals: Residuals,
        weights: Tensor,
        dt: Tensor,
        count: Tensor,
        seen: Detection,
        noise: Noise,
    ) -> Path:
        """Residuals that keep their sign raise the jerk, and those that alternate raise the white noise."""
        projectors, dt = residuals.projectors[:, None], dt[:, None, None]
        variances = (projectors * residuals.covariance[:, :, None]).sum((-1, -2)) / self.ranks
        sigmas = variances.clamp(min=1e-18).sqrt()  # The lift of a wild detection may be indefinite.
        parts = apply(projectors, residuals.columns.transpose(-1, -2)) / sigmas[..., None]
        parts = parts / (1 + (parts.square().sum(-1, keepdim=True) / MAX_SIGMAS**2).square()) ** 0.25
        # For white residuals, both the low-pass and the high-pass part have unit variance.
        kept = (-dt / noise["residual_time"]).exp()
        recent = kept * path.recent_residual + (1 + 1e-12 - kept.square()).sqrt() * parts.sum(2)
        earlier = ((1 - kept) / (1 + kept) + 1e-12).sqrt() * path.recent_residual
        alternating = (parts - apply(projectors, earlier[:, :, None])).square().sum(-1) * (1 + kept) / 2

        white = (residuals.projectors * residuals.white).sum((-1, -2)) / self.ranks / seen.distance.square()
        excess = (weights[..., None] * kept * (alternating / self.ranks - 1)).sum(1)
        jitter = path.jitter + noise["jitter_rate"] / (count[:, None] + START_COUNT) * white * excess
        in_depth = (1 - noise["depth_adaptation"]) * apply(seen.ray[:, None, None], recent).square()[..., 0]
        excess = (recent.square().sum(-1) - in_depth) / 3 / noise["tolerance"] - 1
        log_scale = path.log_jerk_scale + noise["adaptation"] * dt[..., 0].clamp(max=0.1) * excess
        log_scale = torch.maximum(log_scale, 2 * noise["least_jerk"].log()).clamp(max=MAX_LOG_JERK)
        return Path(path.columns, path.covariance, log_scale, recent, jitter.clamp(min=0.0))

    def _errors(self, seen: Detection, jitter: Tensor, noise: Noise) -> tuple[Tensor, Tensor, Tensor]:
        """A position's white covariance, the matrix that scales its drift, and the ray's projectors."""
        along = outer(seen.ray)[:, None]
        across = identity(3, along) - along
        projectors = torch.cat([along, across], 1)
        white = ((seen.distance.square() * jitter)[..., None, None] * projectors).sum(1, keepdim=True)
        white = white + noise["white_scale"].square() * seen.position_covariance[:, None]
        drift = (noise["depth_drift"] * seen.distance)[..., None, None] * along
        return (
            white + noise["centre_sigma"].square() * across,
            drift + noise["centre_drift"] * across,
            projectors,
        )

    def _unknown_rates(self, shape: Tensor, noise: Noise) -> Tensor:
        speed, acceleration = (
            noise[key].square()[..., None, None] for key in ("start_speed", "start_acceleration")
        )
        return _kronecker(speed * self.blocks[1, ::3, ::3] + acceleration * self.blocks[2, ::3, ::3], shape)


def glide(dt: Tensor, noise: Noise) -> Tensor:
    """The velocity that a unit force gives in `dt` against drag, by the trapezoid rule."""
    return dt / (1 + noise["drag"] * dt / 2)


def _times(blocks: Float[Tensor, "batch 1 blocks blocks"], rows: Float[Tensor, "batch modes n m"]) -> Tensor:
    """A linear map of the blocks, which is the same along each axis."""
    return (blocks @ rows.reshape(-1, rows.shape[1], BLOCKS, 3 * rows.shape[3])).reshape_as(rows)


def _kronecker(blocks: Float[Tensor, "*#batch blocks blocks"], axes: Float[Tensor, "*#batch 3 3"]) -> Tensor:
    product = blocks[..., :, None, :, None] * axes[..., None, :, None, :]
    return product.reshape(-1, product.shape[1], 3 * BLOCKS, 3 * BLOCKS)
