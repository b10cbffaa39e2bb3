"""The paper's pseudo-linear filter exactly as printed: 7 states for any object, 10 for a multicopter."""

from collections.abc import Iterator
from typing import ClassVar

from torch import Tensor

from bbtrain.filters.interface import GRAVITY, Measurement
from bbtrain.filters.kalman import apply
from bbtrain.filters.metric import MetricFilter, Observation
from bbtrain.geometry.algebra import identity, outer

CAR_PROCESS = {"start_variance": 10.0, "position_step": 1e-6, "velocity_step": 1e-3, "size_step": 1e-4}


class BearingBoxPaper(MetricFilter):
    """Observes c = p − T ℓ and, for a multicopter, that a + g ẑ has no part across the thrust axis h.

    The noisy T stands in the measurement matrix, as in the paper, which biases ℓ towards zero.
    """

    name = "bearing_box_paper"
    defaults: ClassVar = {
        "generic": {**CAR_PROCESS, "position_sigma": 0.2},
        "multicopter": {
            **CAR_PROCESS,
            "position_sigma": 0.3,
            "acceleration_step": 0.0005**0.5,
            "thrust_sigma": 0.03,
        },
    }

    def observations(self, mean: Tensor, measurement: Measurement) -> Iterator[Observation]:
        eye = identity(3, mean)
        variance = (mean[:, -1] * self.setting("position_sigma")).square() + 1e-18
        matrix = self.selector(0, mean) - self.by_size(measurement.position)
        yield Observation(measurement.camera_position, matrix, variance[:, None, None] * eye)
        if self.motion == "multicopter":
            gravity = GRAVITY * eye[2]
            across = eye - outer(measurement.rotation[:, :, 2])
            variance = (mean[:, 6:9] + gravity).square().sum(-1) * self.setting("thrust_sigma").square()
            # Noise along h, where nothing is observed, stands in for the paper's pseudo-inverse.
            noise = variance[:, None, None] * across + (eye - across)
            yield Observation(-apply(across, gravity), across @ self.selector(2, mean), noise)
