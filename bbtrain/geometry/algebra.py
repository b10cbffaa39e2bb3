"""Small closed forms. Unlike torch.linalg's, they export to ONNX and run there in float64."""

from functools import cache

import torch
from jaxtyping import Float
from torch import Tensor

_LEVI_CIVITA = (0, 0, 0, 0, 0, -1, 0, 1, 0), (0, 0, 1, 0, 0, 0, -1, 0, 0), (0, -1, 0, 1, 0, 0, 0, 0, 0)


@cache
def _constant(values: tuple, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Made once for each device, since a copy to a GPU inside a filter's loop would stall it."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


@cache
def _identity_rows(size: int) -> tuple:
    return tuple(tuple(row == column for column in range(size)) for row in range(size))


def identity(size: int, like: Tensor) -> Float[Tensor, "n n"]:
    # A constant rather than torch.eye, which would export as an operator.
    return _constant(_identity_rows(size), like.dtype, like.device)


def normalise(vectors: Float[Tensor, "*batch n"]) -> Float[Tensor, "*batch n"]:
    """Unit vectors; zero stays zero, with a finite gradient."""
    return vectors / ((vectors * vectors).sum(-1, keepdim=True) + 1e-30).sqrt()


def outer(vector: Float[Tensor, "*batch n"]) -> Float[Tensor, "*batch n n"]:
    return vector[..., :, None] * vector[..., None, :]


def block_diagonal(first: Float[Tensor, "*batch n n"], second: Float[Tensor, "*batch n n"]) -> Tensor:
    zero = torch.zeros_like(first)
    return torch.cat([torch.cat([first, zero], -1), torch.cat([zero, second], -1)], -2)


def _rolled(values: Tensor, by: int, dim: int = -1) -> Tensor:
    if torch.compiler.is_dynamo_compiling():  # Its C++ for the gradient of a gather may be invalid.
        return values.roll(-by, dim)
    return values.index_select(
        dim, _constant(tuple((i + by) % 3 for i in range(3)), torch.long, values.device)
    )


def cross(a: Float[Tensor, "*#batch 3"], b: Float[Tensor, "*#batch 3"]) -> Float[Tensor, "*batch 3"]:
    return _rolled(a * _rolled(b, 1) - _rolled(a, 1) * b, 1)


def skew(vectors: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3 3"]:
    """The matrices with skew(a) @ b = a × b."""
    flat = vectors @ _constant(_LEVI_CIVITA, vectors.dtype, vectors.device)
    return flat.reshape(*vectors.shape[:-1], 3, 3)


def det2(matrices: Float[Tensor, "*batch 2 2"]) -> Float[Tensor, "*batch"]:
    return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]


def inverse2(matrices: Float[Tensor, "*batch 2 2"]) -> Float[Tensor, "*batch 2 2"]:
    trace = matrices[..., :1, :1] + matrices[..., 1:, 1:]
    return (trace * identity(2, matrices) - matrices) / det2(matrices)[..., None, None]


def det3(matrices: Float[Tensor, "*batch 3 3"]) -> Float[Tensor, "*batch"]:
    return (matrices[..., 0, :] * cross(matrices[..., 1, :], matrices[..., 2, :])).sum(-1)


def inverse3(matrices: Float[Tensor, "*batch 3 3"]) -> Float[Tensor, "*batch 3 3"]:
    cofactors = cross(_rolled(matrices, 1, -2), _rolled(matrices, 2, -2))
    determinant = (matrices[..., :1, :] * cofactors[..., :1, :]).sum(-1, keepdim=True)
    return cofactors.transpose(-1, -2) / determinant


def inverse6(matrices: Float[Tensor, "*batch 6 6"]) -> Float[Tensor, "*batch 6 6"]:
    """The inverse of symmetric positive-definite matrices, by Schur's complement."""
    coupling, last = matrices[..., :3, 3:], inverse3(matrices[..., 3:, 3:])
    gain = coupling @ last
    first = inverse3(matrices[..., :3, :3] - gain @ coupling.transpose(-1, -2))
    corner = -first @ gain
    last = last - gain.transpose(-1, -2) @ corner
    return torch.cat([torch.cat([first, corner], -1), torch.cat([corner.transpose(-1, -2), last], -1)], -2)


def small_rotation(vectors: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3 3"]:
    """Cayley's map: an exact rotation that agrees with the rotation vector's to second order."""
    half = skew(vectors)
    scale = 1 + (vectors * vectors).sum(-1)[..., None, None] / 4
    return identity(3, vectors) + (half + half @ half / 2) / scale
