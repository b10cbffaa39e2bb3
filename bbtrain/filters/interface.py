"""What every estimator takes, keeps and returns. All tensors are float64, in metres and seconds."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import ClassVar, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from bbtrain.geometry.algebra import block_diagonal
from bbtrain.geometry.lift import Lifted
from bbtrain.runtime.errors import InputError

GRAVITY = 9.81
MIN_SPREAD = 1e-3  # Of a guess, so that its precision is finite.
LONGEST_STEP = 6.0  # Seconds. Beyond it, a covariance would lose its precision.
DEFAULTS = Path(__file__).with_name("defaults.json")  # scripts/fit_estimator.py writes it.

Setting = float | Sequence[float]
State = tuple[Tensor, ...]
"""Float64 tensors with the batch first, so that a tracker can index and join them without knowing them."""


class Measurement(NamedTuple):
    """One frame of each track, in world axes.

    Where `seen` is false only `dt` and `camera_position` count; the rest must still be finite.
    """

    dt: Float[Tensor, "*batch"]
    seen: Bool[Tensor, "*batch"]
    camera_position: Float[Tensor, "*batch 3"]
    position: Float[Tensor, "*batch 3"]  # From the camera to the object, in lengths.
    rotation: Float[Tensor, "*batch 3 3"]  # world_from_object
    sides: Float[Tensor, "*batch 3"]  # In lengths.
    covariance: Float[Tensor, "*batch 6 6"]  # Of the position, then of a small rotation on the left.
    misfit: Float[Tensor, "*batch"]  # `reduced_chi2`, by the name that the constructor and bundles use.

    @property
    def reduced_chi2(self) -> Float[Tensor, "*batch"]:
        """The lift's chi-square per degree of freedom."""
        return self.misfit


class Estimate(NamedTuple):
    """The estimated state of each track, in world axes."""

    position: Float[Tensor, "*batch 3"]
    velocity: Float[Tensor, "*batch 3"]
    acceleration: Float[Tensor, "*batch 3"]
    sides: Float[Tensor, "*batch 3"]
    rotation: Float[Tensor, "*batch 3 3"]
    position_covariance: Float[Tensor, "*batch 3 3"]
    depth: Float[Tensor, "*batch"]
    depth_sigma: Float[Tensor, "*batch"]
    size_spread: Float[Tensor, "*batch"]  # The standard deviation of the length's logarithm.
    observable: Bool[Tensor, "*batch"]
    # From the last step's camera, in lengths. These stay tight while the size is unknown.
    normalised_position: Float[Tensor, "*batch 3"]
    normalised_covariance: Float[Tensor, "*batch 3 3"]


def measure(
    lifted: Lifted,
    sides: Float[Tensor, "*batch 3"],
    world_from_camera: Float[Tensor, "*batch 4 4"],
    dt: Float[Tensor, "*batch"],
    seen: Bool[Tensor, "*batch"],
) -> Measurement:
    """Turn a lift from the camera's axes into the world's."""
    world_from_camera, sides = world_from_camera.double(), sides.double()
    turn = world_from_camera[..., :3, :3]
    turn_both = block_diagonal(turn, turn)
    return Measurement(
        dt=dt.double(),
        seen=seen,
        camera_position=world_from_camera[..., :3, 3],
        position=(turn @ lifted.position[..., None])[..., 0],
        rotation=turn @ lifted.rotation,
        sides=sides / sides[..., :1],
        covariance=turn_both @ lifted.covariance @ turn_both.transpose(-1, -2),
        misfit=lifted.reduced_chi2,
    )


def where_seen(seen: Bool[Tensor, " batch"], updated: State, kept: State) -> State:
    """Take each track's tensors from `updated` if it was seen, and from `kept` if not."""
    masks = {rank: seen.reshape(-1, *[1] * (rank - 1)) for rank in {new.dim() for new in updated}}
    return tuple(torch.where(masks[new.dim()], new, old) for new, old in zip(updated, kept, strict=True))


def is_observable(spread: Float[Tensor, " batch"], guessed_spread: Float[Tensor, " batch"]) -> Tensor:
    """Whether the size is known to a fifth, and at least twice as well as it was guessed."""
    return (spread < 0.2) & (spread < guessed_spread / 2)


class Estimator(nn.Module, ABC):
    """A stateless filter: `start` makes a state, `step` advances it, `read` reports it.

    A subclass lists its noise settings for each motion in `defaults`. They are positive, and are kept
    as logarithms in parameters, so that gradient descent can fit them.
    """

    name: ClassVar[str]
    defaults: ClassVar[Mapping[str, Mapping[str, Setting]]]

    def __init__(self, motion: str, **settings: Setting) -> None:
        super().__init__()
        if motion not in self.defaults:
            raise InputError(f"motion={motion} is unknown to {self.name}; use {' or '.join(self.defaults)}")
        self.motion = motion
        defaults = self.defaults[motion]
        for key in sorted(settings.keys() - defaults.keys()):
            raise InputError(
                f"{self.name} has no setting {key} for motion={motion}; it has {', '.join(defaults)}"
            )
        self.log_noise = nn.ParameterDict(
            {key: logarithm(key, settings.get(key, default), default) for key, default in defaults.items()}
        )

    def setting(self, key: str) -> Tensor:
        """The present value of a noise setting, differentiably."""
        return self.log_noise[key].exp()

    def noise(self) -> dict[str, float | list[float]]:
        """The noise settings as plain numbers, which the constructor takes back."""
        return {key: self.setting(key).tolist() for key in self.log_noise}

    @abstractmethod
    def start(
        self, measurement: Measurement, size: Float[Tensor, " batch"], size_spread: Float[Tensor, " batch"]
    ) -> State:
        """Begin tracks from their first detections, guesses at their lengths, and the logarithm's spread."""

    @abstractmethod
    def step(self, state: State, measurement: Measurement) -> State:
        """Predict over `dt`, and update the tracks that were seen."""

    def coast(self, state: State, measurement: Measurement) -> State:
        """`step` where no track is seen. Override it where that is much cheaper."""
        return self.step(state, measurement)

    @abstractmethod
    def read(self, state: State) -> Estimate:
        """Report a state."""


def fitted_defaults(name: str) -> dict[str, dict[str, Setting]]:
    return json.loads(DEFAULTS.read_text())[name]


def logarithm(key: str, value: Setting, default: Setting) -> nn.Parameter:
    shape = torch.tensor(default).shape
    try:
        numbers = torch.tensor(value, dtype=torch.float64).expand(shape)
    except (TypeError, ValueError, RuntimeError):
        numbers = torch.tensor(math.nan)
    if not bool(((numbers > 0) & numbers.isfinite()).all()):
        wanted = f"a positive number, or a list of {shape[0]}" if shape else "a positive number"
        raise InputError(f"{key} in estimator.noise must be {wanted}, not {value}.")
    return nn.Parameter(numbers.log())
