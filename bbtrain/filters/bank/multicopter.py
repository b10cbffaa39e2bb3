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
from bbtrain.filters.bank.slopes import Sums, added, pool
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


class Channels(NamedTuple):
    """A fast and a slow band of the motion, each across the line of sight and along it."""

    tilt: Float[Tensor, "batch 3"]  # The last z axis, less the vertical.
    age: Float[Tensor, "batch 1"]
    haste: Float[Tensor, "batch 1"]
    unbroken: Float[Tensor, "batch 1"]  # Seconds since the start, or since a gap.
    # Of x, from the path; y, from the tilt; and the velocity. In the world's axes, where a wind is steady.
    smoothed: Float[Tensor, "batch 3 bands 2"]
    lasting: Float[Tensor, "batch 3 bands 2"]
    products: Tensor  # The rest is `Sums`, since a state is flat.
    weight: Tensor
    blamed: Tensor
    seconds: Tensor

    @property
    def sums(self) -> Sums:
        return Sums(self.products, self.weight, self.blamed, self.seconds)


class Multicopter(Motion):
    """The path shows a force x at the guessed size, and the tilt the true one, y. So y / x is the scale.

    The tilt drives a third column of the path, so that both lag alike.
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
        haste = torch.minimum(fit.haste, _haste(path, step.seen))
        unbroken = (-((step.dt / GAP) ** 4)).exp() * (fit.unbroken + step.dt + RECOVERY) - RECOVERY
        settled = 1 - (-((haste * unbroken / SETTLING).clamp(0.0, 3.0) ** 6)).exp()
        seconds = (step.inlier * step.dt.clamp(max=LONGEST_SAMPLE))[..., None, None]
        signals = _signals(path, step)[:, :, None]
        smoothed = _follow(fit.smoothed, signals, seconds / noise["smoothing"][:, None])
        # What lasts is wind, a wrong vertical or a biased detector.
        memory = torch.minimum(noise["wind_time"][:, None], unbroken.clamp(min=1e-9)[..., None, None] / 2)
        lasting = _follow(fit.lasting, smoothed, seconds / memory)

        axes, x_noise, y_noise = _noises(path, step, noise)
        signals = (smoothed - lasting) @ axes[:, None, :, :2].transpose(-1, -2)
        counted = seconds[:, 0] * settled[..., None]
        sums = added(fit.sums, signals, counted, x_noise, y_noise, step.scale[..., None], noise)
        return Channels(_next_tilt(fit, step), fit.age + step.dt, haste, unbroken, smoothed, lasting, *sums)

    def likelihood(self, fit: Channels, noise: Noise) -> tuple[Tensor, Tensor]:
        """The scale and its precision."""
        (pooled, precision), youth = pool(fit.sums, noise), (YOUNG / (fit.haste * fit.age + 1e-3)[:, 0]) ** 8
        return pooled, precision / (1 + youth * precision)

    def posterior(self, likelihood: tuple[Tensor, Tensor], spread: Tensor, noise: Noise) -> Posterior:
        log_mean, variance = _log_normal(*likelihood, spread)
        factor = (-log_mean).exp()[:, None]
        return Posterior(
            log_mean,
            variance,
            torch.ones_like(factor),
            0 * factor,
            factor,
            factor.square() * variance[:, None],
        )


def _signals(path: Path, step: Step) -> Float[Tensor, "batch 3 2"]:
    """x, y and the velocity, along the world's level axes and in units of gravity."""
    eye, columns = identity(3, step.dt), (step.guess / GRAVITY)[..., None] * path.columns[:, 0]
    forces, velocities = columns[:, FORCE], columns[:, VELOCITY][:, :2]
    # Force plus gravity has no part across the z axis. These are the level rows of that equation.
    axis = (forces[..., TILTED] + eye[2])[:, None]
    level = axis[..., :2].transpose(-1, -2)
    across = (axis[..., 2:] * eye[:2] - level * eye[2]) @ forces
    velocity = step.scale * velocities[..., DETECTED] + velocities[..., CAMERA]
    return torch.stack([across[..., DETECTED], level[..., 0] - across[..., CAMERA], velocity], 1)


def _noises(path: Path, step: Step, noise: Noise) -> tuple[Float[Tensor, "batch axes 3"], Tensor, Tensor]:
    """The level axes across the ray and along it, and the variances of x and of y on them."""
    eye = identity(3, step.dt)
    side = normalise(cross(eye[2], step.seen.ray) + 1e-6 * eye[0])
    axes = torch.stack([side, cross(side, eye[2])], 1)
    unseen = quadratic_form(path.covariance[:, :, FORCE, FORCE], axes).clamp(min=0.0)
    stated = quadratic_form(step.seen.rotation_covariance[:, None], axes.flip(1)).clamp(min=0.0)
    x_noise = (noise["path_scale"] * step.guess / GRAVITY).square() * unseen + 1e-12
    y_noise = noise["tilt_error"].square() + noise["tilt_scale"].square() * stated
    return axes, x_noise[:, None], y_noise[:, None]


def _haste(path: Path, seen: Detection) -> Float[Tensor, "batch 1"]:
    rate = (path.columns[:, 0, VELOCITY, DETECTED] * seen.ray / seen.distance).sum(-1)
    doubt = (seen.range_variance / EXACT_RANGE**2).square() + (rate / STEADY_RANGE) ** 4
    return 1 + (HASTE - 1) / (1 + doubt)[:, None]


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
