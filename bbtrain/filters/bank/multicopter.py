"""A multicopter: its thrust, and so its z axis, lies along acceleration plus gravity plus drag."""

from typing import ClassVar

import torch
from torch import Tensor

from bbtrain.filters.bank.measurement import BankMeasurement, Noise
from bbtrain.filters.bank.motion import DRIFT, INVERSE_SIZE, POSITION, VELOCITY, Interval, Motion, combine
from bbtrain.filters.bank.size_grid import PerFilter, SizeGrid
from bbtrain.filters.interface import GRAVITY
from bbtrain.filters.kalman import Gaussian, Innovation, apply, innovate, magnitude, outer
from bbtrain.geometry.algebra import identity

ACCELERATION, DRAG, TILT_BIAS, TILT_DRIFT = slice(10, 13), slice(13, 14), slice(14, 16), slice(16, 18)
MIN_THRUST = 0.3  # Of the weight. The thrust's direction is not linearised about less.


class Multicopter(Motion):
    """Three modes, by the detector's errors: white, slowly drifting, or large."""

    defaults: ClassVar = {
        "prior": (0.75, 0.15, 0.1),
        "white_scale": (1.1, 1.4, 1.5),
        "depth_sigma": (0.002, 0.002, 0.03),
        "bearing_sigma": (1e-4, 1e-4, 1e-3),
        "centre_sigma": (0.002, 0.002, 0.03),
        "tilt_sigma": (0.006, 0.006, 0.04),
        "pitch_sigma": 3.0,
        "drift_scale": (0.05, 0.1, 0.2),
        "depth_drift": (0.002, 0.02, 0.045),
        "bearing_drift": (1e-5, 1e-5, 5e-4),
        "centre_drift": (0.002, 0.004, 0.018),
        "tilt_drift": (0.004, 0.02, 0.035),
        "coherent_drift": 0.1,
        "drift_time": 1.0,
        "tilt_bias": 0.025,
        "drag": 0.25,
        "drag_sigma": 0.15,
        "start_speed": 20.0,
        "start_acceleration": 20.0,
        "jerk": 2.0,
        "tolerance": 0.8,
        "adaptation": 4.0,
        "size_floor": (0.035, 0.06, 0.08),
    }
    states, noise_states, log_scale_range = 18, ACCELERATION, (-5.0, 9.0)
    grid = SizeGrid(points=5, step=1.0, width=0.45)
    transition_basis: Tensor
    jerk_basis: Tensor
    axes: Tensor

    def __init__(self) -> None:
        super().__init__()
        link, chain = self.link, (ACCELERATION, VELOCITY, POSITION)
        drifts = link(DRIFT, DRIFT) + link(TILT_DRIFT, TILT_DRIFT)
        integrate = link(POSITION, VELOCITY) + link(VELOCITY, ACCELERATION)
        basis = [self.eye - drifts, integrate, integrate @ integrate / 2, *self.camera_links(), drifts]
        # White jerk, integrated i and j times, adds dt^(i+j+1) / (i! j! (i+j+1)) to their covariance.
        jerk_basis = torch.zeros(5, self.states, self.states, dtype=torch.float64)
        for i, row in enumerate(chain):
            for j, column in enumerate(chain):
                jerk_basis[i + j] += link(row, column) / (max(i, 1) * max(j, 1) * (i + j + 1))
        self.register_buffer("transition_basis", torch.stack(basis), persistent=False)
        self.register_buffer("jerk_basis", jerk_basis, persistent=False)
        self.register_buffer(
            "axes", self.eye[POSITION] + self.eye[VELOCITY] + self.eye[ACCELERATION], persistent=False
        )

    def unit(self, sides: Tensor) -> Tensor:
        # The root mean square: a flat airframe's height is too poorly seen to count as much as its span.
        return (sides.square().mean(-1, keepdim=True) + 1e-18).sqrt()

    def start(self, mean: Tensor, observed: BankMeasurement, noise: Noise) -> Gaussian:
        lean = (observed.rotation[:, :, 2] - identity(3, mean)[2])[:, None, None]
        mean = (
            mean
            + GRAVITY * mean[..., INVERSE_SIZE] * lean @ self.eye[ACCELERATION]
            + noise["drag"] * self.eye[DRAG]
        )
        covariance = (
            self._unknown_rates(noise)
            + noise["drag_sigma"].square() * self.link(DRAG, DRAG)
            + noise["tilt_bias"].square() * self.link(TILT_BIAS, TILT_BIAS)
            + self.link(TILT_DRIFT, TILT_DRIFT)
        )
        return Gaussian(mean, covariance)

    def transition(self, interval: Interval, observed: BankMeasurement, noise: Noise) -> Tensor:
        kept = (-interval.dt[:, None] / noise["drift_time"]).exp()
        return combine(torch.cat([_kinematic_weights(interval), kept], -1), self.transition_basis)

    def process_noise(
        self, dt: Tensor, scale: Tensor, lost: Tensor, observed: BankMeasurement, noise: Noise
    ) -> Tensor:
        powers = dt[:, None] ** dt.new_tensor([1.0, 2, 3, 4, 5])
        jerk = combine(noise["jerk"].square() * powers, self.jerk_basis)
        renewed = 1 - (-2 * dt / noise["drift_time"]).exp()
        others = torch.stack([self.transition_basis[-1], self._unknown_rates(noise)])
        return torch.addcmul(
            combine(torch.stack([renewed, lost], -1), others), jerk, (scale @ self.axes)[..., None]
        )

    def coast(self, interval: Interval) -> Tensor:
        return combine(_kinematic_weights(interval), self.transition_basis[:-1, POSITION])

    def coast_variance(self, dt: Tensor, scale: Tensor, noise: Noise) -> Tensor:
        return (noise["jerk"].square() * dt**5 / 20)[:, None, None, None] * scale

    def rates(self, mean: Tensor, dt: Tensor, camera_velocity: Tensor) -> tuple[Tensor, Tensor]:
        acceleration = mean[..., ACCELERATION]
        return mean[..., VELOCITY] + dt[:, None, None, None] * acceleration, acceleration

    def log_weights(
        self, evidence: PerFilter, log_sizes: PerFilter, guess: Tensor, spread: Tensor
    ) -> PerFilter:
        return self.grid.log_weights_by_slope(evidence, log_sizes, guess, spread)

    def tilt_innovation(self, belief: Gaussian, observed: BankMeasurement, noise: Noise) -> Innovation:
        """The tilt's residual: up to noise, the thrust has no part along the measured x and y axes."""
        mean, eye = belief.mean, self.eye
        level_axes = observed.rotation[:, :, :2].transpose(-1, -2)
        # From a small rotation to the z axis's shift.
        tipping = mean.new_tensor([[0.0, 1], [-1, 0]]) @ level_axes
        lifted = (tipping @ observed.rotation_covariance @ tipping.transpose(-1, -2))[:, None, None]
        white = noise["white_scale"].square() * lifted + noise["tilt_sigma"].square() * identity(2, mean)
        # A network sees a tilt towards the camera poorly, and the depth is too noisy to contradict it.
        # Its errors would pass for the manoeuvres of a larger drone.
        towards = apply(level_axes, observed.position / magnitude(observed.position)[:, None])
        pitch = observed.correlated[:, None, None] * noise["pitch_sigma"].square() * outer(towards)
        white = white + pitch[:, None, None]
        lifted_variance = (lifted[..., :1, :1] + lifted[..., 1:, 1:]) / 2
        drift = (noise["drift_scale"].square() * lifted_variance + noise["tilt_drift"].square()).sqrt()
        errors = eye[TILT_BIAS] + drift * eye[TILT_DRIFT]

        weight = GRAVITY * identity(3, mean)[:, 2:] * eye[INVERSE_SIZE]
        linear = torch.addcmul(eye[ACCELERATION] + weight, mean[..., DRAG, None], eye[VELOCITY])
        thrust = apply(linear, mean)
        by_state = torch.addcmul(linear, mean[..., VELOCITY, None], eye[DRAG])
        strength = magnitude(thrust)[..., None]
        direction = thrust / strength
        strength = torch.maximum(strength, MIN_THRUST * GRAVITY * mean[..., INVERSE_SIZE])
        level_axes = level_axes[:, None, None]
        tilt = apply(level_axes, direction)
        by_thrust = (level_axes - tilt[..., None] * direction[..., None, :]) / strength[..., None]
        return innovate(
            belief, -tilt - apply(errors, mean), by_thrust @ by_state + errors, white, dimensions=2
        )

    def update_size(
        self, prior: Gaussian, belief: Gaussian, camera_velocity: Tensor, limit: PerFilter
    ) -> Gaussian:
        """Redo the update of the inverse size as one of the size, in which the tilt is linear.

        The velocity relative to the camera, which the detections fix, is kept as it is. The inverse size
        stays below `limit`: a diverged filter would double it at every step, until it overflowed.
        """
        before = prior.mean[..., INVERSE_SIZE]
        change = belief.mean[..., INVERSE_SIZE] - before
        growth = torch.minimum(1 / (1 - (change / before).clamp(-0.5, 0.5)), limit[..., None] / before)
        along = (self.eye[INVERSE_SIZE] + camera_velocity @ self.eye[VELOCITY])[:, None, None]
        stretch = (growth * growth - 1) * along
        row = belief.covariance[..., INVERSE_SIZE.start, :]
        half = stretch[..., :, None] * (row + row[..., INVERSE_SIZE] / 2 * stretch)[..., None, :]
        mean = belief.mean + (before * (growth - 1) - change) * along
        return Gaussian(mean, belief.covariance + (half + half.transpose(-1, -2)))

    def _unknown_rates(self, noise: Noise) -> Tensor:
        # Climbs are gentler than turns, and a very large one would spoil the thrust's linearisation.
        acceleration = self.link(ACCELERATION, ACCELERATION) - 0.9 * outer(self.eye[ACCELERATION][2])
        return (
            noise["start_speed"].square() * self.link(VELOCITY, VELOCITY)
            + noise["start_acceleration"].square() * acceleration
        )


def _kinematic_weights(interval: Interval) -> Tensor:
    dt = interval.dt[:, None]
    return torch.cat([torch.ones_like(dt), dt, dt * dt, interval.travel], -1)
