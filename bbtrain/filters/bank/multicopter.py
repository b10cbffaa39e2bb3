"""A multicopter: its thrust, and so its z axis, lies along acceleration plus gravity plus drag."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from bbtrain.filters.bank.measurement import Detection
from bbtrain.filters.bank.motion import Motion, Posterior, Step
from bbtrain.filters.bank.path import (
    CAMERA,
    DETECTED,
    FORCE,
    POSITION,
    TILTED,
    VELOCITY,
    Noise,
    Path,
    Residuals,
    glide,
)
from bbtrain.filters.interface import GRAVITY
from bbtrain.filters.kalman import quadratic_form
from bbtrain.geometry.algebra import cross, identity, normalise

LONGEST_SAMPLE = 0.2  # Seconds. A detection after a gap stands for no longer.
# A new path mostly shows its own start, and a detector its first errors. So samples count only after the
# first of these seconds, and until the second they are worth less than a guess.
SETTLING, YOUNG = 0.8, 1.15
# That wait is up to so many times shorter while the range's stated error, and its change in a second, have
# stayed below these shares.
HASTE, EXACT_RANGE, STEADY_RANGE = 2.9, 0.025, 0.3
GAP, RECOVERY = 4.0, 1.5  # Seconds without a detection, and those that the path then needs before it settles.
LEAST_CORRELATION = 0.1
CALM = 0.1  # Of a channel's mean signal. Less is a hover, which must not wear away what flight has shown.


class Channels(NamedTuple):
    """A fast and a slow band of the motion, each across the line of sight and along it."""

    tilt: Float[Tensor, "batch 3"]  # The last z axis, less the vertical.
    age: Float[Tensor, "batch 1"]
    haste: Float[Tensor, "batch 1"]
    unbroken: Float[Tensor, "batch 1"]  # Seconds since the start, or since a gap.
    # Of x, from the path; y, from the tilt; and the velocity. In the world's axes, where a wind is steady.
    smoothed: Float[Tensor, "batch 3 bands 2"]
    lasting: Float[Tensor, "batch 3 bands 2"]
    products: Float[Tensor, "batch 3 3 bands axes"]  # Weighted sums, of each pair of the three.
    weight: Float[Tensor, "batch bands axes"]
    blamed: Float[Tensor, "batch bands axes"]  # The weighted sum of x's share of the noise.
    seconds: Float[Tensor, "batch bands axes"]  # That counted.


class _Line(NamedTuple):
    slope: Float[Tensor, "batch bands axes"]
    correlation: Float[Tensor, "batch bands axes"]
    power: Float[Tensor, "batch bands axes"]


class Multicopter(Motion):
    """The path shows a force x at the guessed size, and the tilt the true one, y. So y / x is the scale.

    The tilt drives a third column of the path, so that both lag alike. Noise in a regressor shrinks its
    slope, so each channel is corrected by x's share of the noise, and counts as far as x and y agree.
    """

    columns, regression = 3, Channels

    def unit(self, sides: Tensor) -> Tensor:
        # The root mean square: a flat airframe's height is too poorly seen to count as much as its span.
        return (sides.square().mean(-1, keepdim=True) + 1e-18).sqrt()

    def shape(self, rotation: Tensor, sides: Tensor, noise: Noise) -> Tensor:
        return identity(3, sides)[None, None]

    def start(self, seen: Detection, spread: Tensor, noise: Noise) -> Channels:
        zero = 0 * seen.distance
        signals = zero[..., None, None].repeat(1, 3, 2, 2)
        sums = signals[:, None].repeat(1, 3, 1, 1, 1), *signals.unbind(1)
        return Channels(_tilt(seen), zero, zero + HASTE, zero, signals, signals, *sums)

    def drive(self, path: Path, fit: Channels, step: Step, noise: Noise) -> tuple[Path, Residuals]:
        """The column's position and velocity are kept as differences from those of the tilt's own path."""
        gained = glide(step.dt, noise) * GRAVITY * (fit.tilt + _next_tilt(fit, step)) / 2 / step.guess
        moved = pad(torch.cat([gained * step.dt / 2, gained], -1)[:, None, :, None], (TILTED, 0, 0, 6))
        residuals = step.residuals._replace(columns=step.residuals.columns + moved[:, :, POSITION])
        return path._replace(columns=path.columns - moved), residuals

    def update(self, fit: Channels, path: Path, step: Step, noise: Noise) -> Channels:
        eye, age, unit = identity(3, step.dt), fit.age + step.dt, step.guess / GRAVITY
        bridged = (-((step.dt / GAP) ** 4)).exp()
        unbroken = bridged * (fit.unbroken + step.dt + RECOVERY) - RECOVERY
        forces = unit[..., None] * path.columns[:, 0, FORCE]
        # Force plus gravity has no part across the z axis. These are the level rows of that equation.
        axis = (forces[..., TILTED] + eye[2])[:, None]
        level = axis[..., :2].transpose(-1, -2)
        across = (axis[..., 2:] * eye[:2] - level * eye[2]) @ forces
        velocities = unit[..., None] * path.columns[:, 0, VELOCITY][:, :2]
        velocity = step.scale * velocities[..., DETECTED] + velocities[..., CAMERA]
        signals = torch.stack([across[..., DETECTED], level[..., 0] - across[..., CAMERA], velocity], 1)
        seconds = (step.inlier * step.dt.clamp(max=LONGEST_SAMPLE))[..., None, None]
        smoothed = _follow(fit.smoothed, signals[:, :, None], seconds / noise["smoothing"][:, None])
        # What lasts is wind, a wrong vertical or a biased detector.
        memory = torch.minimum(noise["wind_time"][:, None], unbroken.clamp(min=1e-9)[..., None, None] / 2)
        lasting = _follow(fit.lasting, smoothed, seconds / memory)
        side = normalise(cross(eye[2], step.seen.ray) + 1e-6 * eye[0])
        axes = torch.stack([side, cross(side, eye[2])], 1)
        signals = (smoothed - lasting) @ axes[:, None, :, :2].transpose(-1, -2)
        (x, y, _), xx = signals.unbind(1), fit.products[:, 0, 0]

        unseen = quadratic_form(path.covariance[:, :, FORCE, FORCE], axes).clamp(min=0.0)
        stated = quadratic_form(step.seen.rotation_covariance[:, None], axes.flip(1)).clamp(min=0.0)
        x_noise = ((noise["path_scale"] * unit).square() * unseen + 1e-12)[:, None]
        y_noise = (noise["tilt_error"].square() + noise["tilt_scale"].square() * stated)[:, None]
        scale = step.scale[..., None]
        variance = y_noise + scale.square() * x_noise
        slope = (xx * _line(fit, noise).slope + 1e-3 * scale) / (xx + 1e-3)
        misfit = (y - slope * x).square() / (y_noise + slope.square() * x_noise)

        haste = torch.minimum(fit.haste, _haste(path, step.seen))
        settled = 1 - (-((haste * unbroken / SETTLING).clamp(0.0, 3.0) ** 6)).exp()
        excited = x**4 / (x**4 + (noise["excitation"] * x_noise).square())
        signal, calm = x**8, (CALM * xx / (fit.weight + 2 / variance)) ** 4
        counted = seconds[:, 0] * settled[..., None] * excited * signal / (signal + calm + 1e-36)
        weight = counted / variance / (1 + misfit / noise["student"])
        share = 1 / (1 + y_noise / (noise["blame"] * scale.square() * x_noise))
        kept = (-counted / noise["memory"]).exp()
        products = (
            kept[:, None, None] * fit.products + (weight[:, None] * signals)[:, None] * signals[:, :, None]
        )
        sums = kept * fit.weight + weight, kept * fit.blamed + weight * share, kept * fit.seconds + counted
        return Channels(_next_tilt(fit, step), age, haste, unbroken, smoothed, lasting, products, *sums)

    def posterior(self, fit: Channels, spread: Tensor, noise: Noise) -> Posterior:
        (slope, correlation, power), seconds = _line(fit, noise), fit.seconds
        # Signals that are no larger than their noise may agree by chance.
        agreement = correlation.square() * power / (power + noise["least_noise"] * seconds)
        misfit = 1 / agreement - 1
        chance = misfit * noise["error_time"][:, None] / (seconds + 1e-9)
        # The errors are Gaussian in the slope and not in its logarithm, so a small y says much.
        weight = 1 / (chance + (noise["bias"] * misfit / agreement).square() + 0.01**2) / slope.square()
        precision, youth = weight.sum((1, 2)), (YOUNG / (fit.haste * fit.age + 1e-3)[:, 0]) ** 8
        pooled = (weight * slope).sum((1, 2)) / precision
        log_mean, variance = _log_normal(pooled, precision / (1 + youth * precision), spread)
        factor = (-log_mean).exp()[:, None]
        return Posterior(
            log_mean,
            variance,
            torch.ones_like(factor),
            0 * factor,
            factor,
            factor.square() * variance[:, None],
        )


def _haste(path: Path, seen: Detection) -> Float[Tensor, "batch 1"]:
    relative = seen.ray / seen.distance
    stated = quadratic_form(seen.position_covariance, relative)
    rate = (path.columns[:, 0, VELOCITY, DETECTED] * relative).sum(-1)
    return 1 + (HASTE - 1) / (1 + (stated / EXACT_RANGE**2).square() + (rate / STEADY_RANGE) ** 4)[:, None]


def _line(fit: Channels, noise: Noise) -> _Line:
    """Of y on x, without the part of each that goes with the velocity, as far as the drag may be wrong."""
    sums, by_velocity = fit.products, fit.products[:, 2]
    residual = sums[:, 1, 1] - sums[:, 0, 1].square() / (sums[:, 0, 0] + 1e-12)
    prior = residual.clamp(min=0.0) / (fit.seconds + 1e-9) / noise["drag_sigma"].square() + 1e-12
    sums = sums - by_velocity[:, None] * (by_velocity / (by_velocity[:, 2] + prior)[:, None])[:, :, None]
    xx, yy = (sums[:, k, k].clamp(min=0.0) + 1e-12 for k in range(2))
    correlation = (sums[:, 0, 1] / (xx * yy).sqrt()).clamp(min=LEAST_CORRELATION, max=1.0)
    # The slope is the amplitudes' ratio: times the correlation if all the noise is in y, and over it if in x.
    exponent = 1 - 2 * fit.blamed / (fit.weight + 1e-18)
    return _Line((yy / xx).sqrt() * (exponent * correlation.log()).exp(), correlation, (xx * yy).sqrt())


def _log_normal(scale: Tensor, precision: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """The mode and variance of the scale's logarithm, from a Gaussian likelihood, by Gauss-Newton steps."""
    prior, at = 1 / spread.square(), scale
    for _ in range(3):
        variance = 1 / (precision * at.square() + prior)
        mode = variance * precision * at * (at * at.log() + scale - at)
        at = mode.exp()
    return mode, variance


def _tilt(seen: Detection) -> Float[Tensor, "batch 3"]:
    return seen.rotation[:, :, 2] - identity(3, seen.ray)[2]


def _next_tilt(fit: Channels, step: Step) -> Float[Tensor, "batch 3"]:
    return fit.tilt + step.inlier * (_tilt(step.seen) - fit.tilt)


def _follow(state: Tensor, value: Tensor, time_constants: Tensor) -> Tensor:
    return value + (-time_constants).exp() * (state - value)
