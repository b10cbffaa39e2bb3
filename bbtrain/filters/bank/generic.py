"""Any object: only the camera's own motion can tell its size."""

from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.bank.measurement import BankMeasurement, Noise
from bbtrain.filters.bank.motion import DRIFT, INVERSE_SIZE, POSITION, VELOCITY, Interval, Motion, combine
from bbtrain.filters.bank.size_grid import SizeGrid
from bbtrain.filters.kalman import Gaussian, outer
from bbtrain.geometry.algebra import identity


class Generic(Motion):
    """Four modes: parked, driving along its longer side, moving freely, and keeping pace with the camera.

    The last mode's velocity is relative to the camera, so it learns nothing of the size. It explains a car
    ahead that brakes as the camera does, which the other modes could explain only by a huge size.
    """

    defaults: ClassVar = {
        "prior": (0.5, 0.2, 0.1, 0.2),
        "white_scale": 1.0,
        "depth_sigma": 0.025,
        "bearing_sigma": 0.002,
        "centre_sigma": 0.04,
        "drift_scale": 0.5,
        "depth_drift": 0.035,
        "bearing_drift": 0.003,
        "centre_drift": 0.06,
        "drift_time": 1.0,
        "start_speed": (0.04, 6.0, 4.0, 2.0),
        "start_sideways": (0.04, 0.3, 4.0, 0.3),
        "start_climb": (0.04, 0.1, 1.0, 0.1),
        "acceleration": (0.004, 0.2, 0.5, 0.2),
        "sideways": (0.004, 0.1, 0.5, 0.1),
        "climb": (0.004, 0.03, 0.2, 0.03),
        "grip": 1.0,
        "tolerance": 1.0,
        "adaptation": 1.0,
        "size_floor": (0.07, 0.12, 0.12, 0.12),
    }
    states, noise_states, log_scale_range = 10, VELOCITY, (0.0, 9.0)
    grid = SizeGrid(points=5, step=1.0, width=0.5)
    transition_basis: Tensor
    driving: Tensor
    pacing: Tensor

    def __init__(self) -> None:
        super().__init__()
        drift = self.link(DRIFT, DRIFT)
        transition_basis = [self.eye - drift, self.link(POSITION, VELOCITY), drift, *self.camera_links()]
        modes = torch.eye(4, dtype=torch.float64)[:, :, None, None, None]
        self.register_buffer("transition_basis", torch.stack(transition_basis), persistent=False)
        self.register_buffer("driving", modes[1] + modes[3], persistent=False)
        self.register_buffer("pacing", modes[3], persistent=False)

    def unit(self, sides: Tensor) -> Tensor:
        return (sides.abs() + 1e-9).log().mean(-1, keepdim=True).exp()

    def start(self, mean: Tensor, observed: BankMeasurement, noise: Noise) -> Gaussian:
        speeds = _by_direction(
            _forward(observed), noise["start_speed"], noise["start_sideways"], noise["start_climb"]
        )
        return Gaussian(mean, self.eye[VELOCITY].T @ speeds @ self.eye[VELOCITY])

    def transition(self, interval: Interval, observed: BankMeasurement, noise: Noise) -> Tensor:
        dt = interval.dt[:, None]
        kept = (-dt / noise["drift_time"]).exp()
        own = combine(torch.cat([torch.ones_like(dt), dt, kept], -1), self.transition_basis[:3])
        # On wheels, any velocity across the heading decays.
        across = self.eye[VELOCITY].T @ (identity(3, dt) - _forward(observed)) @ self.eye[VELOCITY]
        decay = self.driving * (1 - (-dt * noise["grip"]).exp())[:, None, None, None] * across
        return own - decay + (1 - self.pacing) * combine(interval.travel, self.transition_basis[3:])

    def process_noise(
        self, dt: Tensor, scale: Tensor, lost: Tensor, observed: BankMeasurement, noise: Noise
    ) -> Tensor:
        forward, dt = _forward(observed), dt[:, None, None, None, None]
        position, velocity = self.eye[POSITION], self.eye[VELOCITY]
        root = scale.sqrt()
        acceleration = (
            dt
            * outer(root)
            * _by_direction(forward, noise["acceleration"], noise["sideways"], noise["climb"])
        )
        speeds = _by_direction(forward, noise["start_speed"], noise["start_sideways"], noise["start_climb"])
        middle = dt / 2 * position + velocity
        others = velocity.T @ (lost[:, None, None, None, None] * speeds) @ velocity
        others = others + (1 - (-2 * dt / noise["drift_time"]).exp()) * self.transition_basis[2]
        return (
            middle.transpose(-1, -2) @ acceleration @ middle
            + position.T @ (dt * dt / 12 * acceleration) @ position
            + others
        )

    def coast(self, interval: Interval) -> Tensor:
        own = self.eye[POSITION] + interval.dt[:, None, None, None, None] * self.eye[VELOCITY]
        return own + (1 - self.pacing) * combine(interval.travel, self.transition_basis[3:, POSITION])

    def coast_variance(self, dt: Tensor, scale: Tensor, noise: Noise) -> Tensor:
        return (dt**3 / 3)[:, None, None, None] * noise["acceleration"][..., 0].square() * scale

    def rates(self, mean: Tensor, dt: Tensor, camera_velocity: Tensor) -> tuple[Tensor, Tensor]:
        carried = self.pacing[..., 0] * mean[..., INVERSE_SIZE] * camera_velocity[:, None, None]
        return mean[..., VELOCITY] + carried, torch.zeros_like(carried)


def _forward(observed: BankMeasurement) -> Float[Tensor, "batch 1 1 3 3"]:
    """The projector onto the longer of the object's x and y axes."""
    is_long = observed.shape[:, :1] >= observed.shape[:, 1:2]
    return outer(torch.where(is_long, observed.rotation[:, :, 0], observed.rotation[:, :, 1]))[:, None, None]


def _by_direction(forward: Tensor, along: Tensor, sideways: Tensor, climb: Tensor) -> Tensor:
    """A covariance with one sigma along the heading, and two across it: level and vertical."""
    eye = identity(3, forward)
    up, across = outer(eye[2]), eye - forward
    return along.square() * forward + across @ (sideways.square() * (eye - up) + climb.square() * up) @ across
