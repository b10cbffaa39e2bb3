"""What the trust head's outputs do to a lifted pose."""

from jaxtyping import Float
from torch import Tensor

from bbtrain.geometry.algebra import block_diagonal, cross, identity, normalise, outer, small_rotation
from bbtrain.geometry.lift import Lifted

UPRIGHT = 25.0  # The precision of a prior on the tilt, in radians, at which learning starts.


def trusted(lifted: Lifted, up: Float[Tensor, "*batch 3"], trust: Float[Tensor, "*batch outputs"]) -> Lifted:
    """`up` is the world's vertical in the camera's axes. A trust of zeros changes nothing.

    Roll is the tilt across the line of sight, and pitch that along it, however the corners are numbered.
    """
    *log_sigmas, depth, roll_gain, pitch_gain, pitch_offset = trust[..., :8].split(1, -1)
    ray, eye = normalise(lifted.position), identity(3, up)
    rotation, doubt = _unflipped(lifted.rotation, ray, up, *trust[..., 8:].split(1, -1))
    side, tilt = normalise(cross(ray, up)), cross(up, rotation[..., 2])
    pitch = side * _dot(side, tilt)
    turn = roll_gain * (tilt - pitch) + pitch_gain * pitch + pitch_offset * side

    def stretch(axis: Tensor, along: Tensor, across: Tensor) -> Tensor:
        return along.exp()[..., None] * outer(axis) + across.exp()[..., None] * (eye - outer(axis))

    by_position, by_turn = stretch(ray, *log_sigmas[:2]), stretch(side, log_sigmas[3], log_sigmas[2])
    both = block_diagonal(by_position, by_turn)
    covariance = both @ (lifted.covariance + block_diagonal(0 * doubt, doubt)) @ both
    return Lifted(small_rotation(turn) @ rotation, lifted.position * depth.exp(), covariance, lifted.misfit)


def _unflipped(
    rotation: Tensor, ray: Tensor, up: Tensor, share: Tensor, log_odds: Tensor, log_upright: Tensor
) -> tuple[Tensor, Tensor]:
    """The attitude, turned towards its mirror image as far as that is likely, and the doubt's covariance.

    A flat object has the same silhouette from above as from below. Gravity tells the two apart, but a
    network cannot see it.
    """
    axis = rotation[..., 2]
    mirrored = axis - 2 * _dot(axis, ray) * ray
    chance = (UPRIGHT * log_upright.exp() * _dot(mirrored - axis, up) + log_odds).sigmoid()
    turn = 2 * cross(axis, mirrored) / (1 + _dot(axis, mirrored)).clamp(min=0.2)
    turn = turn * share.clamp(-1.0, 1.0)
    return small_rotation(chance * turn) @ rotation, (chance * (1 - chance))[..., None] * outer(turn)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
