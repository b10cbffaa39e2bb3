"""The paper's pseudo-linear filter, made to work. docs/reference/bearing_box.md has its equations."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.interface import (
    GRAVITY,
    LONGEST_STEP,
    MIN_SPREAD,
    Estimate,
    Measurement,
    State,
    fitted_defaults,
    is_observable,
    where_seen,
)
from bbtrain.filters.kalman import (
    Gaussian,
    apply,
    correct,
    innovate,
    magnitude,
    predict,
    quadratic_form,
    smoothstep,
)
from bbtrain.filters.metric import KinematicFilter, MetricState
from bbtrain.geometry.algebra import cross, identity, normalise, outer

VELOCITY, ACCELERATION, LEAN = range(3)
START = {
    "generic": {VELOCITY: "start_speed"},
    "multicopter": {VELOCITY: "start_speed", ACCELERATION: "start_acceleration", LEAN: "wind"},
}
PROCESS = {"generic": {VELOCITY: "acceleration"}, "multicopter": {ACCELERATION: "jerk", LEAN: "gusts"}}
# The gate opens at so many lengths from the mean place of so many seconds. These are no settings, since a
# fit on flights alone would open it for good.
MOVED, GATE_TIME = {"multicopter": 0.6, "generic": 0.2}, 4.0


class BearingBox(KinematicFilter):
    """Position, velocity and the length ℓ. A multicopter adds its acceleration, and a lasting tilt."""

    name = "bearing_box"
    defaults: ClassVar = fitted_defaults(name)

    @property
    def order(self) -> int:
        return 3 if self.motion == "multicopter" else 2

    @property
    def states(self) -> int:
        return 12 if self.motion == "multicopter" else 7

    def start(self, measurement: Measurement, size: Tensor, size_spread: Tensor) -> State:
        camera, length, eye = measurement.camera_position, size[:, None], identity(self.states, size)
        scaled = length * (measurement.position @ eye[:3] + eye[-1])
        variances = self._variances(size, START[self.motion])
        covariance = outer(scaled * size_spread.clamp(min=MIN_SPREAD)[:, None]) + variances[..., None] * eye
        covariance = (
            covariance + eye[:3].T @ self._position_noise(measurement, measurement.position, length) @ eye[:3]
        )
        carried = measurement.rotation, measurement.sides, camera, size_spread
        usual = measurement.position if self.order == 3 else camera / length
        return scaled + camera @ eye[:3], covariance, *carried, usual, length

    def step(self, state: State, measurement: Measurement) -> State:
        last, (usual, guess) = MetricState(*state[:-2]), state[-2:]
        dt = measurement.dt.clamp(max=LONGEST_STEP)
        density = self._variances(last.mean[:, -1], PROCESS[self.motion])
        midway = self.transition(dt / 2)
        noise = (midway * (dt[:, None] * density)[:, None]) @ midway.transpose(-1, -2)
        belief = prior = predict(Gaussian(last.mean, last.covariance), self.transition(dt), noise)

        expected = (prior.mean[:, :3] - measurement.camera_position) / prior.mean[:, -1:]
        gate, followed = self._gate(expected, measurement, usual, guess)

        # Errors last, so frames that come faster tell less.
        repeats = (1 + self.setting("error_time") / (dt + 1e-3))[:, None, None]
        for residual, matrix, noise, rows in self._equations(prior.mean, expected, measurement):
            residual = residual - apply(matrix, belief.mean - prior.mean)
            distance = innovate(belief, residual, matrix, noise, rows).distance_squared().clamp(min=0.0)
            noise = noise * repeats * (1 + distance / self.setting("student").square())[:, None, None]
            innovation = innovate(belief, residual, matrix, noise, rows)
            on_size = innovation.gain[:, -1:]
            change = apply(on_size, residual)[..., None] / belief.mean[:, -1:, None]
            learned = gate / (1 + (2 * change).square()).sqrt()  # No step may take half of the size.
            with_size = belief.covariance[:, :, -1:] / belief.covariance[:, -1:, -1:]
            belief = correct(belief, innovation, innovation.gain - (1 - learned) * with_size * on_size)
        updated = *belief, measurement.rotation, measurement.sides, followed
        *kept, usual = where_seen(measurement.seen, updated, (*prior, last.rotation, last.sides, usual))
        return *kept, measurement.camera_position, last.guessed_spread, usual, guess

    def read(self, state: State) -> Estimate:
        """The filter takes lasting errors for independent ones, so it reports less than it has learned."""
        estimate, held = super().read(state), MetricState(*state[:-2])
        own, prior = estimate.size_spread.square(), held.guessed_spread.clamp(min=MIN_SPREAD).square()
        learned = (1 / own - 1 / prior).clamp(min=0.0)
        doubted = learned / (1 + self.setting("doubt") + learned * self.setting("size_floor").square())
        floor = 1 / (1 / own - learned + doubted) - own
        spread, offset = (own + floor).sqrt(), estimate.position - held.camera_position
        return estimate._replace(
            position_covariance=estimate.position_covariance + floor[:, None, None] * outer(offset),
            depth_sigma=(estimate.depth_sigma.square() + floor * estimate.depth.square()).sqrt(),
            size_spread=spread,
            observable=is_observable(spread, held.guessed_spread),
        )

    def _gate(
        self, expected: Tensor, measurement: Measurement, usual: Tensor, guess: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From 0 to 1, and the next mean place. Noise alone would teach a size, so only motion may."""
        if self.order == 3:
            # An outlier moves only the first, and a gap only the second. A range that swells moves neither.
            moved = torch.stack([measurement.position, expected], 1) - usual[:, None]
            squares = cross(moved, normalise(usual)[:, None]).square().sum(-1).amin(1)
        else:
            moved = (measurement.camera_position / guess - usual)[:, None]
            squares = moved.square().sum((1, 2))
        gate = smoothstep(squares / MOVED[self.motion] ** 2, 0.5, 1.5)[:, None, None]
        return gate, usual + (1 - (-measurement.dt / GATE_TIME).exp())[:, None] * moved[:, 0]

    def _equations(
        self, mean: Tensor, expected: Tensor, measurement: Measurement
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, int]]:
        """Each one's residual, matrix, noise and number of rows."""
        length, eye = mean[:, -1:], identity(self.states, mean)
        # The expected T stands in the matrix. The measured one shares its noise with the residual, and would
        # pull ℓ towards zero.
        noise = self._position_noise(measurement, expected, length)
        yield length * (measurement.position - expected), eye[:3] - self.by_size(expected), noise, 3
        if self.order == 3:
            axis, up = measurement.rotation[:, :, 2], identity(3, mean)[2]
            side = normalise(cross(axis, expected) + 1e-6 * identity(3, mean)[0])
            across = torch.stack([side, cross(axis, side)], 1)
            lean = GRAVITY * identity(3, mean)[:, :2] @ eye[9:11]
            matrix = eye[6:9] + self.setting("drag") * eye[3:6] + lean
            thrust = apply(matrix, mean) + GRAVITY * up
            stated = quadratic_form(measurement.covariance[:, None, 3:, 3:], across.flip(1)).clamp(min=0.0)
            tilt = self.setting("tilt_error").square() + self.setting("tilt_scale").square() * stated
            noise = (magnitude(thrust).clamp(min=GRAVITY / 3).square()[:, None] * tilt)[..., None]
            yield -apply(across, thrust), across @ matrix, noise * identity(2, mean), 2

    def _position_noise(self, measurement: Measurement, position: Tensor, length: Tensor) -> Tensor:
        ray = normalise(position)
        scale = _about(ray, *self.setting("white_scale"))
        along = (self.setting("depth_sigma") * magnitude(position))[:, None, None]
        floor = _about(ray, along.square(), self.setting("centre_sigma").square())
        return length.square()[..., None] * (scale @ measurement.covariance[:, :3, :3] @ scale + floor)

    def _variances(self, size: Tensor, sigmas: Mapping[int, str]) -> Float[Tensor, "batch n"]:
        """`sigmas` names a setting for each block of states.

        Generic motion is in lengths, since a prior in metres would pass for evidence about the size.
        """
        eye, shape = identity(self.states, size), 1 + (self.setting("climb_share") - 1) * identity(3, size)[2]
        rows = {VELOCITY: shape @ eye[3:6]}
        if self.order == 3:
            rows |= {ACCELERATION: shape @ eye[6:9], LEAN: eye[9:11].sum(0)}
        sigma = torch.stack([self.setting(key) * rows[block] for block, key in sigmas.items()]).sum(0)
        return (sigma * (torch.ones_like(size) if self.order == 3 else size)[:, None]).square()


def _about(ray: Float[Tensor, "batch 3"], along: Tensor, across: Tensor) -> Float[Tensor, "batch 3 3"]:
    return across * identity(3, ray) + (along - across) * outer(ray)
