"""A multicopter: its thrust, and so its z axis, lies along acceleration plus gravity plus drag."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.bank.motion import Motion, Step, weighed
from bbtrain.filters.bank.path import ACCELERATION, CAMERA, DETECTED, VELOCITY, Noise, Path, transformed
from bbtrain.filters.bank.posterior import Posterior, Regression
from bbtrain.filters.interface import GRAVITY
from bbtrain.filters.kalman import (
    Gaussian,
    apply,
    correct,
    innovate,
    magnitude,
    outer,
    quadratic_form,
    smoothstep,
)
from bbtrain.geometry.algebra import cross, identity, normalise

SMOOTHED = slice(15, 18)  # The path's acceleration plus drag, after two low-pass stages.
# The regression's states. The last three are tilts: fixed to the body, to the world, and to the view.
SCALE, DRAG, BIAS, WIND, DRIFT = slice(0, 1), slice(1, 2), slice(2, 4), slice(4, 6), slice(6, 8)
MIN_THRUST = 0.3 * GRAVITY
LONGEST_SAMPLE = 0.2  # Seconds. A detection after a gap stands for no longer.
# A network outputs a valid cuboid even when it is wrong. So corners that fit far better than their sigmas
# predict have errors that they share, and that last.
SHARED_CHI2 = 0.1, 0.4


class Tilt(NamedTuple):
    smoothed: Float[Tensor, "batch 2 13"]  # The two stages of: thrust, velocity, the x and y axes, and 1.
    error: Float[
        Tensor, "batch 2"
    ]  # The fading integral of the squared residual, across and towards the camera.
    seconds: Float[Tensor, "batch 2"]  # The same integral of 1.
    airborne: Float[Tensor, "batch 1"]  # From 0 to 1.


class Multicopter(Motion):
    """One path, and two modes of the air: calm and windy.

    The tilt is regressed on the path's acceleration. Both pass the same low-pass filter, which keeps their
    relation, and takes most noise out of the acceleration. The path's filter knows how much is left.
    """

    power, blocks, own_state = 1, 6, Tilt
    masks: Tensor
    stages: Tensor

    def __init__(self) -> None:
        super().__init__()
        eye, stages = torch.eye(8).double(), torch.zeros(2, 6, 6).double()
        stages[0, 4, 2], stages[0, 4, 4], stages[0, 5, 4], stages[0, 5, 5], stages[1, 4, 1] = 1, -1, 1, -1, 1
        masks = torch.stack([eye[part].sum(0) for part in (SCALE, DRAG, BIAS, WIND, DRIFT)])
        self.register_buffer("masks", masks, persistent=False)
        self.register_buffer("stages", stages, persistent=False)

    def unit(self, sides: Tensor) -> Tensor:
        # The root mean square: a flat airframe's height is too poorly seen to count as much as its span.
        return (sides.square().mean(-1, keepdim=True) + 1e-18).sqrt()

    def shape(self, rotation: Tensor, sides: Tensor, noise: Noise) -> Tensor:
        return identity(3, sides).expand_as(rotation)[:, None]

    def start(self, spread: Tensor, noise: Noise) -> tuple[Regression, Tilt]:
        scale, drag, bias, wind, drift = self.masks
        sigmas = spread[:, None, None] * scale + noise["drag_sigma"] * drag + noise["tilt_bias"] * bias
        sigmas = sigmas + noise["wind"][:, None] * wind + drift
        zero, covariance = torch.zeros_like(spread)[:, None], sigmas.square()[..., None] * identity(8, spread)
        fit = Regression(torch.zeros_like(sigmas) + scale, covariance, zero + noise["mode_prior"].log())
        return fit, Tilt(zero[..., None].repeat(1, 2, 13), zero.repeat(1, 2), zero.repeat(1, 2), zero)

    def mixture(self, posterior: Posterior) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        mean = (-posterior.log_mean).exp()[:, None]
        return torch.ones_like(mean), mean, mean.square() * posterior.log_variance[:, None], 0 * mean

    def adapted(self, noise: Noise, own: Tilt) -> Noise:
        """A detector whose tilts have lasting errors has them in its depths too, and may bias the size."""
        error = (own.error / (own.seconds + noise["tilt_start_time"])).mean(-1)
        floor = (noise["size_floor"].square() + noise["floor_by_tilt"].square() * error).sqrt()
        drift = (noise["depth_drift"].square() + noise["depth_by_tilt"].square() * error).sqrt()
        return {**noise, "size_floor": floor, "depth_drift": drift[:, None]}

    def update(
        self, path: Path, fit: Regression, own: Tilt, step: Step, noise: Noise
    ) -> tuple[Path, Regression, Tilt]:
        scale, weights = step.posterior.log_mean.exp()[:, None], step.posterior.weights[..., None]
        dt, eye = step.dt.clamp(max=LONGEST_SAMPLE), identity(2, scale)
        path, smoothed = self._smooth(path, own.smoothed, step, scale, dt, noise)
        axes, regressors, known, path_variance = _equations(path, smoothed[:, 1], step)
        stated = quadratic_form(step.seen.rotation_covariance[:, None], axes.flip(1))
        shared = 1 - smoothstep(step.seen.chi2, *SHARED_CHI2)[:, None]
        expected = stated * (noise["tilt_scale"].square() + shared * noise["shared_tilt_scale"].square())
        expected = noise["tilt_start_time"] * (expected + noise["tilt_start"].square())
        variance = (expected + own.error) / (noise["tilt_start_time"] + own.seconds)
        matrix = torch.cat([regressors, (noise["tilt_margin"] * variance.sqrt())[..., None] * eye], -1)[
            :, None
        ]
        prior = self._predict(fit, step.dt, noise)

        # The size is learned only from acceleration that neither noise nor the other states can explain.
        telling = (weights * apply(matrix, prior.covariance[..., 0] / prior.covariance[..., :1, 0])).sum(1)
        chi2 = telling.square() / path_variance
        # A detector's drift can look like slight motion, so the first sign of flight must be a clear one.
        moving = smoothstep(chi2.amax(-1, keepdim=True) / noise["first_excitation"], 1, 1.5)
        airborne = torch.maximum(own.airborne, moving)
        excited = airborne * smoothstep(chi2 / noise["excitation"], 1, 2)
        # Until then the drone may have stood on a slope, and what its tilt taught of the wind is void.
        slope = ((airborne - own.airborne) * noise["ground"].square() * self.masks[3])[:, None, None]
        prior = prior._replace(covariance=prior.covariance + slope * identity(8, dt))
        white = path_variance * scale.square() * noise["path_time"] / (dt + 1e-4)
        residual = -known[:, None] - apply(matrix, prior.mean)
        innovation = innovate(prior, residual, matrix, (white[..., None] * eye)[:, None], dimensions=2)
        distance = innovation.distance_squared().clamp(min=0.0)
        inlier = step.inlier / (1 + (distance.amin(1, keepdim=True) / noise["outlier_gate"]).square())
        gate = inlier[..., None] * (1 + self.masks[0, :, None] * (excited[:, None] - 1))
        belief = correct(prior, innovation, innovation.gain * gate[:, None])
        # Noise in a regressor shrinks its coefficient, and this gives that back.
        shrunk = (
            noise["unshrink"] * inlier * dt * excited.sum(-1, keepdim=True) / (noise["path_time"] * scale)
        )
        # Large residuals may come from a size that was learned wrongly, so they loosen it.
        loosened = noise["unlearning"].square() * dt * (excited * variance).mean(-1, keepdim=True)
        loosened = (
            loosened * scale.square() * (step.spread.square() - belief.covariance[..., 0, 0]).clamp(min=0.0)
        )
        belief = Gaussian(
            belief.mean + shrunk[..., None] * belief.covariance[..., 0],
            belief.covariance + loosened[..., None, None] * outer(self.masks[0]),
        )

        # What is left over teaches the size of the tilt's drift, as far as the path and the scale are known.
        left = known + (weights * apply(regressors[:, None], belief.mean[..., : DRIFT.start])).sum(1)
        by_scale = (weights * belief.covariance[..., :1, 0]).sum(1) * regressors[..., 0].square()
        share = 1 / (1 + (path_variance * scale.square() + by_scale) / noise["tilt_clarity"].square())
        counted, kept = inlier * share * dt, (-dt / noise["tilt_memory"]).exp()
        error, seconds = kept * own.error + counted * share * left.square(), kept * own.seconds + counted
        own = Tilt(smoothed, error, seconds, airborne)
        return path, weighed(fit, belief, innovation, distance, inlier), own

    def _smooth(
        self, path: Path, smoothed: Tensor, step: Step, scale: Tensor, dt: Tensor, noise: Noise
    ) -> tuple[Path, Tensor]:
        """Advance the low-pass filters of the path and of the attitude alike."""
        state = step.guess * (scale * path.columns[:, 0, :, DETECTED] + path.columns[:, 0, :, CAMERA])
        needed = state[:, ACCELERATION] + noise["drag"] * state[:, VELOCITY] + GRAVITY * identity(3, dt)[2]
        strength = (needed * step.seen.rotation[:, :, 2]).sum(-1, keepdim=True).clamp(min=MIN_THRUST)
        x, y, z = (strength[..., None] * step.seen.rotation).unbind(-1)
        sample = torch.cat([z, state[:, VELOCITY] / scale, x, y, torch.ones_like(dt)], -1)
        fresh = (step.inlier * (1 - (-dt / noise["smoothing"]).exp()))[..., None]
        path = transformed(path, identity(6, dt) + fresh * (self.stages[0] + noise["drag"] * self.stages[1]))
        smoothed = smoothed + fresh * (torch.stack([sample, smoothed[:, 0]], 1) - smoothed)
        return path, smoothed

    def _predict(self, fit: Regression, dt: Tensor, noise: Noise) -> Gaussian:
        """The drift fades and the wind changes."""
        *_, wind, drift = self.masks
        fading = (1 + ((-dt / noise["tilt_time"]).exp() - 1) * drift)[:, None]
        gusts = dt * noise["gusts"].square()
        added = 1 - fading.square() + gusts[..., None] * wind
        return Gaussian(
            fit.mean * fading, fit.covariance * outer(fading) + added[..., None] * identity(8, dt)
        )


def _equations(path: Path, smoothed: Tensor, step: Step) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Along two axes across the thrust, regressors · states + known = 0, in radians.

    Returns the axes, the regressors, the known term, and the variance of the scale's regressor.
    """
    total, eye = smoothed[:, -1:] + 1e-9, identity(3, smoothed)
    thrust, *others = (smoothed[:, :-1] / total).split(3, -1)
    axis = normalise(thrust + 1e-6 * eye[2])
    across = normalise(cross(axis, step.seen.ray) + 1e-6 * eye[0])
    axes = torch.stack([across, cross(axis, across)], 1)
    tilts = axes / magnitude(thrust).clamp(min=MIN_THRUST)[:, None, None]
    by_path = tilts * (step.guess / total)[..., None]
    by_scale, camera = (by_path @ path.columns[:, 0, SMOOTHED]).unbind(-1)
    regressors = torch.cat(
        [by_scale[..., None], tilts @ torch.stack(others, -1), GRAVITY * tilts[..., :2]], -1
    )
    variance = quadratic_form(path.covariance[:, :, SMOOTHED, SMOOTHED], by_path).clamp(min=0.0) + 1e-12
    return axes, regressors, camera + GRAVITY * tilts[..., 2], variance
