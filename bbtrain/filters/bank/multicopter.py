"""A multicopter: its thrust, and so its z axis, lies along acceleration plus gravity plus drag."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.bank.motion import Motion, Step
from bbtrain.filters.bank.path import ACCELERATION, CAMERA, DETECTED, VELOCITY, Noise, Path, transformed
from bbtrain.filters.bank.posterior import Posterior, Regression
from bbtrain.filters.interface import GRAVITY
from bbtrain.filters.kalman import Gaussian, apply, correct, innovate, magnitude, quadratic_form, smoothstep
from bbtrain.geometry.algebra import cross, identity, normalise

SMOOTHED = slice(15, 18)  # The path's acceleration plus drag, after two low-pass stages.
MIN_THRUST = 0.3 * GRAVITY
LONGEST_SAMPLE = 0.2  # Seconds. A detection after a gap stands for no longer.


class Tilt(NamedTuple):
    smoothed: Float[Tensor, "batch 2 7"]  # The two stages of the thrust, the velocity, and a constant 1.
    airborne: Float[Tensor, "batch modes 1"]  # From 0 to 1.


class Equations(NamedTuple):
    """Across the thrust, sideways and towards the camera: regressors · states + known = 0, in radians."""

    regressors: Float[Tensor, "batch 1 2 4"]
    known: Float[Tensor, "batch 1 2"]
    path_variance: Float[Tensor, "batch modes 2"]  # Of the scale's regressor.
    tilt_variance: Float[Tensor, "batch modes 2"]


class Multicopter(Motion):
    """One path, and modes that differ in the wind and in the detector's lasting errors.

    Each mode's states are the scale, the drag's error, and the lean into the wind along x and y. The tilt is
    regressed on the path's acceleration. Both pass the same low-pass filter, which keeps their relation, and
    takes most noise out of the acceleration. The path's filter knows how much is left.
    """

    power, blocks, own_state = 1, 6, Tilt
    masks: Tensor
    stages: Tensor

    def __init__(self) -> None:
        super().__init__()
        masks = torch.tensor([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1]]).diag_embed()
        stages = torch.zeros(2, 6, 6)
        stages[0, 4, 2], stages[0, 4, 4], stages[0, 5, 4], stages[0, 5, 5], stages[1, 4, 1] = 1, -1, 1, -1, 1
        self.register_buffer("masks", masks.double(), persistent=False)
        self.register_buffer("stages", stages.double(), persistent=False)

    def unit(self, sides: Tensor) -> Tensor:
        # The root mean square: a flat airframe's height is too poorly seen to count as much as its span.
        return (sides.square().mean(-1, keepdim=True) + 1e-18).sqrt()

    def shape(self, rotation: Tensor, sides: Tensor, noise: Noise) -> Tensor:
        return identity(3, sides)[None, None]

    def start(self, spread: Tensor, noise: Noise) -> tuple[Regression, Tilt]:
        size, drag, wind = self.masks
        sigmas = noise["drag_sigma"] * drag + noise["wind"][:, None, None] * wind
        covariance = (sigmas + spread[:, None, None, None] * size).square()
        zero = torch.zeros_like(covariance[..., 0, :1])
        fit = Regression(zero + size[0], covariance, zero[..., 0] + noise["mode_prior"].log())
        return fit, Tilt(zero[:, :1].repeat(1, 2, 7), zero)

    def mixture(self, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        mean = (-posterior.log_mean).exp()[:, None]
        return torch.ones_like(mean), mean, mean.square() * posterior.log_variance[:, None], 0 * mean

    def update(
        self, path: Path, fit: Regression, own: Tilt, step: Step, noise: Noise
    ) -> tuple[Path, Regression, Tilt]:
        scale, dt = step.posterior.log_mean.exp()[:, None], step.dt.clamp(max=LONGEST_SAMPLE)
        path, smoothed = self._smooth(path, own.smoothed, step, scale, dt, noise)
        matrix, known, path_variance, tilt_variance = _equations(path, smoothed[:, 1], step, noise)
        scale, (size, _, wind) = scale[:, None], self.masks

        # The size is learned only from acceleration that neither noise nor the other states can explain.
        chi2 = apply(matrix, fit.covariance[..., 0] / fit.covariance[..., :1, 0]).square() / path_variance
        # Noise has many tries at looking like motion, so the first sign of flight must be a clear one.
        clearest = chi2.amax(-1, keepdim=True) / noise["first_excitation"][:, None]
        airborne = torch.maximum(own.airborne, smoothstep(clearest, 1, 3))
        excited = airborne * smoothstep(chi2 / noise["excitation"][:, None], 1, 3)
        # Until then the drone may have stood on a slope, so what its tilt taught of the wind is loosened.
        gusts = step.dt[:, None] * noise["gusts"][:, None].square()
        gusts = gusts + (airborne - own.airborne) * noise["ground"].square()
        unlearning = noise["unlearning"][:, None].square() * dt[:, None] * excited.mean(-1, keepdim=True)
        room = (step.spread[:, None].square() - fit.covariance[..., :1, 0]).clamp(min=0.0)
        unlearning = (unlearning * scale.square().clamp(min=1.0)).clamp(max=1.0) * room
        prior = Gaussian(fit.mean, fit.covariance + gusts[..., None] * wind + unlearning[..., None] * size)

        # Smoothed errors last, so a detection is only a share of an independent sample.
        share = (step.inlier * dt / noise["error_time"] + 1e-9)[:, None]
        variance = tilt_variance + scale.square() * path_variance
        white = variance / share
        residual = -known - apply(matrix, prior.mean)
        innovation = innovate(prior, residual, matrix, white[..., None] * identity(2, dt), dimensions=2)
        gain = innovation.gain * (1 + size[:, :1] * (excited[:, :, None] - 1))
        mean, covariance = correct(prior, innovation, gain)
        # Noise in a regressor shrinks its coefficient, and this gives that back.
        shrunk = noise["unshrink"][:, None] * scale * (excited * path_variance / white).sum(-1, keepdim=True)
        deviance = innovation.distance_squared() + innovation.log_determinant()
        deviance = deviance + (share * variance.log() - white.log()).sum(-1)
        evidence = fit.evidence - noise["evidence"] * deviance / 2
        fit = Regression(mean + shrunk * covariance[..., 0], covariance, evidence)
        return path, fit, Tilt(smoothed, airborne)

    def _smooth(
        self, path: Path, smoothed: Tensor, step: Step, scale: Tensor, dt: Tensor, noise: Noise
    ) -> tuple[Path, Tensor]:
        """Advance the low-pass filters of the path and of the thrust alike."""
        state = step.guess * (scale * path.columns[:, 0, :, DETECTED] + path.columns[:, 0, :, CAMERA])
        needed = state[:, ACCELERATION] + noise["drag"] * state[:, VELOCITY] + GRAVITY * identity(3, dt)[2]
        axis = step.seen.rotation[:, :, 2]
        thrust = (needed * axis).sum(-1, keepdim=True).clamp(min=MIN_THRUST) * axis
        sample = torch.cat([thrust, state[:, VELOCITY] / scale, torch.ones_like(dt)], -1)
        fresh = (step.inlier * (1 - (-dt / noise["smoothing"]).exp()))[..., None]
        path = transformed(path, identity(6, dt) + fresh * (self.stages[0] + noise["drag"] * self.stages[1]))
        return path, smoothed + fresh * (torch.stack([sample, smoothed[:, 0]], 1) - smoothed)


def _equations(path: Path, smoothed: Tensor, step: Step, noise: Noise) -> Equations:
    total, eye, seen = smoothed[:, 6:] + 1e-9, identity(3, smoothed), step.seen
    thrust, velocity = (smoothed[:, :6] / total).split(3, -1)
    axis = normalise(thrust + 1e-6 * eye[2])
    across = normalise(cross(axis, seen.ray) + 1e-6 * eye[0])
    axes = torch.stack([across, cross(axis, across)], 1)
    tilts = axes / magnitude(thrust).clamp(min=MIN_THRUST)[:, None, None]
    by_path = tilts * (step.guess / total)[..., None]
    by_scale, camera = (by_path @ path.columns[:, 0, SMOOTHED]).unbind(-1)
    regressors = torch.cat([by_scale[..., None], tilts @ velocity[..., None], GRAVITY * tilts[..., :2]], -1)

    filtered = quadratic_form(path.covariance[:, :, SMOOTHED, SMOOTHED], by_path).clamp(min=0.0)
    # A detector whose proportions wander has lasting errors in its positions too.
    depth, centre = (
        noise[f"{part}_sway"][:, None].square() + noise[f"wander_{part}"].square() * step.wander[:, None]
        for part in ("depth", "centre")
    )
    sway = depth * (seen.distance * apply(axes, seen.ray))[:, None].square() + centre
    stated = quadratic_form(seen.rotation_covariance[:, None], axes.flip(1))[:, None]
    lasting = torch.stack([noise["roll_error"], noise["pitch_error"]], -1).square()
    return Equations(
        regressors[:, None],
        (camera + GRAVITY * tilts[..., 2])[:, None],
        filtered[:, None] + (step.guess[:, None] / GRAVITY).square() * sway,
        lasting + stated * noise["tilt_scale"][:, None].square(),
    )
