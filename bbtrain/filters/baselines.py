"""The estimators that the paper compares with, and one that simply trusts the guess."""

from collections.abc import Iterator
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.bearing_box_paper import CAR_PROCESS
from bbtrain.filters.interface import Estimate, Measurement, State, is_observable
from bbtrain.filters.kalman import apply, magnitude
from bbtrain.filters.metric import MetricFilter, MetricState, Observation
from bbtrain.geometry.algebra import identity, outer

RESET_SIZE = 0.1  # What the bearing-angle method's authors put in place of a negative size.


class FixedSize(MetricFilter):
    """Smooths c + ℓ T with ℓ held at the guess. Its depth_sigma includes the guess's spread."""

    name = "fixed_size"
    defaults: ClassVar = {
        motion: {
            "noise_scale": 1.0,
            "position_sigma": 0.02,
            "start_speed": 10.0,
            "acceleration": acceleration,
        }
        for motion, acceleration in (("generic", 1.0), ("multicopter", 10.0))
    }

    def start_covariance(self, measurement: Measurement, size: Tensor) -> Tensor:
        position, velocity = self.selector(0, size), self.selector(1, size)
        covariance = position.T @ self._noise(measurement) @ position
        return size.square()[:, None, None] * (
            covariance + self.setting("start_speed").square() * velocity.T @ velocity
        )

    def process_noise(self, mean: Tensor, dt: Tensor) -> Tensor:
        position, velocity, dt = self.selector(0, dt), self.selector(1, dt), dt[:, None, None]
        middle = dt / 2 * position + velocity
        shape = dt * middle.transpose(-1, -2) @ middle + dt * dt * dt / 12 * (position.T @ position)
        return (mean[:, -1] * self.setting("acceleration")).square()[:, None, None] * shape

    def observations(self, mean: Tensor, measurement: Measurement) -> Iterator[Observation]:
        size = mean[:, -1:]
        observed = measurement.camera_position + size * measurement.position
        yield Observation(observed, self.selector(0, mean), size.square()[:, None] * self._noise(measurement))

    def read(self, state: State) -> Estimate:
        estimate, held = super().read(state), MetricState(*state)
        spread = held.guessed_spread
        from_guess = outer((estimate.position - held.camera_position) * spread[:, None])
        return estimate._replace(
            position_covariance=estimate.position_covariance + from_guess,
            depth_sigma=(estimate.depth_sigma.square() + (estimate.depth * spread).square()).sqrt(),
            size_spread=spread,
            observable=spread < 0,
        )

    def _noise(self, measurement: Measurement) -> Float[Tensor, "batch 3 3"]:
        floor = self.setting("position_sigma").square() * identity(3, measurement.position)
        return self.setting("noise_scale").square() * measurement.covariance[:, :3, :3] + floor


class BearingOnly(MetricFilter):
    """Observes P c = P p, where P projects across the bearing g. The size merely follows the range."""

    name = "bearing_only"
    defaults: ClassVar = {
        motion: {**CAR_PROCESS, "bearing_sigma": 0.01} for motion in ("generic", "multicopter")
    }

    def observations(self, mean: Tensor, measurement: Measurement) -> Iterator[Observation]:
        along = outer(measurement.position / magnitude(measurement.position)[:, None])
        across = identity(3, mean) - along
        noise = _sideways_variance(mean, measurement, self.setting("bearing_sigma")) * across + along
        yield Observation(apply(across, measurement.camera_position), across @ self.selector(0, mean), noise)

    def constrain(self, mean: Tensor, measurement: Measurement) -> Tensor:
        size = magnitude(mean[:, :3] - measurement.camera_position) / magnitude(measurement.position)
        return torch.cat([mean[:, :-1], size[:, None]], -1)

    def read(self, state: State) -> Estimate:
        estimate = super().read(state)
        spread = estimate.depth_sigma / estimate.depth
        return estimate._replace(
            size_spread=spread, observable=is_observable(spread, MetricState(*state).guessed_spread)
        )


class BearingAngle(MetricFilter):
    """Observes θ c = θ p − g ℓ, where θ is the angle that the object's width subtends.

    It takes the object to look equally wide from all sides, so ℓ is that width. The method's other three
    rows, P c = P p, are these rows times P / θ, noise included, and so add nothing.
    """

    name = "bearing_angle"
    defaults = BearingOnly.defaults

    def start(self, measurement: Measurement, size: Tensor, size_spread: Tensor) -> State:
        mean, *rest = super().start(measurement, size, size_spread)
        width = size * apparent_width(measurement.position, measurement.rotation, measurement.sides)
        return torch.cat([mean[:, :-1], width[:, None]], -1), *rest

    def observations(self, mean: Tensor, measurement: Measurement) -> Iterator[Observation]:
        distance = magnitude(measurement.position)[:, None]
        bearing = measurement.position / distance
        width = apparent_width(measurement.position, measurement.rotation, measurement.sides)
        angle = width[:, None] / distance
        matrix = angle[:, None] * self.selector(0, mean) - self.by_size(bearing)
        shape = (angle.square()[:, None] + 1e-12) * identity(3, mean) + outer(bearing)
        noise = _sideways_variance(mean, measurement, self.setting("bearing_sigma")) * shape
        yield Observation(angle * measurement.camera_position, matrix, noise)

    def constrain(self, mean: Tensor, measurement: Measurement) -> Tensor:
        size = mean[:, -1:]
        return torch.cat([mean[:, :-1], torch.where(size < 0, torch.full_like(size, RESET_SIZE), size)], -1)

    def read(self, state: State) -> Estimate:
        estimate, held = super().read(state), MetricState(*state)
        width = apparent_width(estimate.normalised_position, held.rotation, held.sides)[:, None]
        return estimate._replace(
            sides=estimate.sides / width,
            normalised_position=estimate.normalised_position * width,
            normalised_covariance=estimate.normalised_covariance * width.square()[:, None],
        )


def apparent_width(ray: Tensor, rotation: Tensor, sides: Tensor) -> Float[Tensor, " batch"]:
    """A cuboid's level extent across the ray, in the unit of its sides."""
    level = torch.stack([1e-9 - ray[:, 1], ray[:, 0], torch.zeros_like(ray[:, 0])], -1)
    return (apply(rotation.transpose(-1, -2), level).abs() * sides).sum(-1) / magnitude(level) + 1e-12


def _sideways_variance(mean: Tensor, measurement: Measurement, sigma: Tensor) -> Float[Tensor, "batch 1 1"]:
    range_squared = (mean[:, :3] - measurement.camera_position).square().sum(-1)
    return (range_squared * sigma.square() + 1e-12)[:, None, None]
