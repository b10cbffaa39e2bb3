"""What the single Kalman filters share: a state of position, velocity, perhaps acceleration, and size."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.interface import Estimate, Estimator, Measurement, State, is_observable, where_seen
from bbtrain.filters.kalman import Gaussian, apply, correct, innovate, magnitude, predict, quadratic_form
from bbtrain.geometry.algebra import identity

PAPER_RATE = 60.0  # The paper's process noise is per frame, at this many frames a second.
SMALLEST_SIZE = 1e-6


class Observation(NamedTuple):
    """observed = matrix @ state + noise."""

    observed: Float[Tensor, "batch 3"]
    matrix: Float[Tensor, "*#batch 3 n"]
    noise: Float[Tensor, "batch 3 3"]


class MetricState(NamedTuple):
    mean: Float[Tensor, "batch n"]
    covariance: Float[Tensor, "batch n n"]
    rotation: Float[Tensor, "batch 3 3"]
    sides: Float[Tensor, "batch 3"]
    camera_position: Float[Tensor, "batch 3"]
    guessed_spread: Float[Tensor, " batch"]


class KinematicFilter(Estimator):
    """A Kalman filter in metres, whose state begins as `MetricState`."""

    @property
    def order(self) -> int:
        """How many of position, velocity and acceleration the state holds."""
        return 3 if "acceleration_step" in self.log_noise else 2

    @property
    def states(self) -> int:
        """The size is the last."""
        return 3 * self.order + 1

    def transition(self, dt: Tensor) -> Float[Tensor, "batch n n"]:
        """It holds the highest derivative constant."""
        eye, dt = identity(self.states, dt), dt[:, None, None]
        shift = eye[: 3 * self.order - 3].T @ eye[3 : 3 * self.order]
        return eye + dt * shift + dt * dt / 2 * (shift @ shift)

    def read(self, state: State) -> Estimate:
        mean, covariance, rotation, sides, camera_position, guessed_spread, *_ = state
        offset, size = mean[:, :3] - camera_position, mean[:, -1].abs().clamp(min=SMALLEST_SIZE)
        depth, normalised = magnitude(offset), offset / size[:, None]
        spread = (covariance[:, -1, -1] + 1e-24).sqrt() / size
        jacobian = (self.selector(0, mean) - self.by_size(normalised)) / size[:, None, None]
        return Estimate(
            position=mean[:, :3],
            velocity=mean[:, 3:6],
            acceleration=mean[:, 6:9] if self.order == 3 else torch.zeros_like(offset),
            sides=sides * size[:, None],
            rotation=rotation,
            position_covariance=covariance[:, :3, :3],
            depth=depth,
            depth_sigma=(quadratic_form(covariance[:, :3, :3], offset / depth[:, None]) + 1e-24).sqrt(),
            size_spread=spread,
            observable=is_observable(spread, guessed_spread),
            normalised_position=normalised,
            normalised_covariance=jacobian @ covariance @ jacobian.transpose(-1, -2),
        )

    def by_size(self, vector: Float[Tensor, "batch 3"]) -> Float[Tensor, "batch 3 n"]:
        """The matrix that takes a state to `vector` times its size."""
        return vector[:, :, None] * identity(self.states, vector)[-1]

    def selector(self, derivative: int, like: Tensor) -> Float[Tensor, "3 n"]:
        """The rows of the identity that pick position (0), velocity (1) or acceleration (2)."""
        return identity(self.states, like)[3 * derivative : 3 * derivative + 3]


class MetricFilter(KinematicFilter):
    """One with linear equations and the optimal gain. A subclass says what a detection observes."""

    @abstractmethod
    def observations(self, mean: Float[Tensor, "batch n"], measurement: Measurement) -> Iterator[Observation]:
        """The measurement equations, in blocks with independent noise."""

    def constrain(self, mean: Float[Tensor, "batch n"], measurement: Measurement) -> Float[Tensor, "batch n"]:
        """Constrain the mean after an update."""
        return mean

    def start_covariance(self, measurement: Measurement, size: Tensor) -> Float[Tensor, "batch n n"]:
        variance = self.setting("start_variance") * torch.ones_like(size)
        return variance[:, None, None] * identity(self.states, size)

    def process_noise(self, mean: Tensor, dt: Tensor) -> Float[Tensor, "batch n n"]:
        keys = ("position_step", "velocity_step", "acceleration_step")[: self.order]
        sigma = torch.cat([*(self.setting(key).expand(3) for key in keys), self.setting("size_step")[None]])
        per_second = PAPER_RATE * sigma * sigma * identity(self.states, dt)
        return dt[:, None, None] * per_second

    def start(self, measurement: Measurement, size: Tensor, size_spread: Tensor) -> State:
        position = measurement.camera_position + size[:, None] * measurement.position
        mean = torch.cat([position, *[torch.zeros_like(position)] * (self.order - 1), size[:, None]], -1)
        covariance = self.start_covariance(measurement, size)
        carried = measurement.rotation, measurement.sides, measurement.camera_position, size_spread
        return mean, covariance, *carried

    def step(self, state: State, measurement: Measurement) -> State:
        last, dt = MetricState(*state), measurement.dt
        prior = predict(
            Gaussian(last.mean, last.covariance), self.transition(dt), self.process_noise(last.mean, dt)
        )
        belief = prior
        for observed, matrix, noise in self.observations(prior.mean, measurement):
            innovation = innovate(belief, observed - apply(matrix, belief.mean), matrix, noise)
            belief = correct(belief, innovation, innovation.gain)
        mean = self.constrain(belief.mean, measurement)
        updated = mean, belief.covariance, measurement.rotation, measurement.sides
        kept = where_seen(measurement.seen, updated, (*prior, last.rotation, last.sides))
        return *kept, measurement.camera_position, last.guessed_spread
