"""Any object: only the camera's own motion can tell its size."""

from typing import ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.bank.ladder import Ladder
from bbtrain.filters.bank.motion import DRIFT, INVERSE_SIZE, POSITION, VELOCITY, Interval, Motion, combine
from bbtrain.filters.bank.sighting import Noise, Sighting
from bbtrain.filters.kalman import Gaussian, outer
from bbtrain.geometry.algebra import identity


class Generic(Motion):
    """Four kinds of member: parked, driving along its longer side, roaming, and escorting the camera.

    An escort's velocity is relative to the camera, so it learns nothing of the size. It is there to win
    when a car ahead brakes as the camera does, which every other kind would put down to a huge size.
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
    states, driven, level_range = 10, VELOCITY, (0.0, 9.0)
    ladder = Ladder(rungs=5, step=1.0, width=0.5)
    changes: Tensor
    driving: Tensor
    escorting: Tensor

    def __init__(self) -> None:
        super().__init__()
        drift = self.link(DRIFT, DRIFT)
        changes = [self.eye - drift, self.link(POSITION, VELOCITY), drift, *self.camera_links()]
        kinds = torch.eye(4, dtype=torch.float64)[:, :, None, None, None]
        self.register_buffer("changes", torch.stack(changes), persistent=False)
        self.register_buffer("driving", kinds[1] + kinds[3], persistent=False)
        self.register_buffer("escorting", kinds[3], persistent=False)

    def unit(self, sides: Tensor) -> Tensor:
        return (sides.abs() + 1e-9).log().mean(-1, keepdim=True).exp()

    def start(self, mean: Tensor, sighting: Sighting, noise: Noise) -> Gaussian:
        speeds = _by_direction(
            _forward(sighting), noise["start_speed"], noise["start_sideways"], noise["start_climb"]
        )
        return Gaussian(mean, self.eye[VELOCITY].T @ speeds @ self.eye[VELOCITY])

    def transition(self, interval: Interval, sighting: Sighting, noise: Noise) -> Tensor:
        dt = interval.dt[:, None]
        kept = (-dt / noise["drift_time"]).exp()
        own = combine(torch.cat([torch.ones_like(dt), dt, kept], -1), self.changes[:3])
        # Wheels wear away any velocity across the heading.
        across = self.eye[VELOCITY].T @ (identity(3, dt) - _forward(sighting)) @ self.eye[VELOCITY]
        worn = self.driving * (1 - (-dt * noise["grip"]).exp())[:, None, None, None] * across
        return own - worn + (1 - self.escorting) * combine(interval.travel, self.changes[3:])

    def process_noise(
        self, dt: Tensor, level: Tensor, lost: Tensor, sighting: Sighting, noise: Noise
    ) -> Tensor:
        forward, dt = _forward(sighting), dt[:, None, None, None, None]
        position, velocity = self.eye[POSITION], self.eye[VELOCITY]
        root = level.sqrt()
        pushes = (
            dt
            * outer(root)
            * _by_direction(forward, noise["acceleration"], noise["sideways"], noise["climb"])
        )
        speeds = _by_direction(forward, noise["start_speed"], noise["start_sideways"], noise["start_climb"])
        middle = dt / 2 * position + velocity
        others = velocity.T @ (lost[:, None, None, None, None] * speeds) @ velocity
        others = others + (1 - (-2 * dt / noise["drift_time"]).exp()) * self.changes[2]
        return (
            middle.transpose(-1, -2) @ pushes @ middle
            + position.T @ (dt * dt / 12 * pushes) @ position
            + others
        )

    def coast(self, interval: Interval) -> Tensor:
        own = self.eye[POSITION] + interval.dt[:, None, None, None, None] * self.eye[VELOCITY]
        return own + (1 - self.escorting) * combine(interval.travel, self.changes[3:, POSITION])

    def coast_variance(self, dt: Tensor, level: Tensor, noise: Noise) -> Tensor:
        return (dt**3 / 3)[:, None, None, None] * noise["acceleration"][..., 0].square() * level

    def rates(self, mean: Tensor, dt: Tensor, camera_velocity: Tensor) -> tuple[Tensor, Tensor]:
        carried = self.escorting[..., 0] * mean[..., INVERSE_SIZE] * camera_velocity[:, None, None]
        return mean[..., VELOCITY] + carried, torch.zeros_like(carried)


def _forward(sighting: Sighting) -> Float[Tensor, "batch 1 1 3 3"]:
    """The projector onto the longer of the object's x and y axes."""
    is_long = sighting.shape[:, :1] >= sighting.shape[:, 1:2]
    return outer(torch.where(is_long, sighting.rotation[:, :, 0], sighting.rotation[:, :, 1]))[:, None, None]


def _by_direction(forward: Tensor, along: Tensor, sideways: Tensor, climb: Tensor) -> Tensor:
    """A covariance with one deviation along the heading, and two across it: level and vertical."""
    eye = identity(3, forward)
    up, across = outer(eye[2]), eye - forward
    return along.square() * forward + across @ (sideways.square() * (eye - up) + climb.square() * up) @ across
