"""Kalman steps for a state of position, its derivatives and a size, whose matrices are mostly zeros.

Inside, the batch is the last axis. Each operation then runs along it, which for many tracks is several
times as fast as as many tiny matrix products. Results are views with the batch first again.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.kalman import Gaussian
from bbtrain.geometry.algebra import inverse3


class Observation(NamedTuple):
    """observed = weight @ (a derivative of the position) + by_size × size + noise."""

    observed: Float[Tensor, "batch 3"]
    noise: Float[Tensor, "batch 3 3"]
    derivative: int = 0
    weight: Float[Tensor, "batch 3 3"] | None = None  # None is the identity.
    by_size: Float[Tensor, "batch 3"] | None = None


def predict(belief: Gaussian, dt: Float[Tensor, " batch"], noise: Float[Tensor, "batch n n"]) -> Gaussian:
    """x = F x and P = F P Fᵀ + Q, where F holds the highest derivative constant."""
    mean, covariance = map(_batch_last, belief)
    covariance = _advance(_advance(covariance, dt).transpose(0, 1), dt) + _batch_last(noise)
    return Gaussian(_batch_first(_advance(mean, dt)), _batch_first(covariance))


def update(belief: Gaussian, observation: Observation) -> Gaussian:
    """The optimal update, in Joseph's form multiplied out: P − K H P − P Hᵀ Kᵀ + K S Kᵀ."""
    mean, covariance = map(_batch_last, belief)
    first = 3 * observation.derivative
    weight = None if observation.weight is None else _batch_last(observation.weight)
    by_size = None if observation.by_size is None else _batch_last(observation.by_size)[:, None]

    def times_h(matrix: Tensor) -> Tensor:
        rows = matrix[first : first + 3]
        rows = rows if weight is None else _product(weight, rows)
        return rows if by_size is None else torch.addcmul(rows, by_size, matrix[-1:])

    cross = times_h(covariance)
    spread = times_h(cross.transpose(0, 1)) + _batch_last(observation.noise)
    gain = _product(_batch_last(inverse3(_batch_first(spread))), cross)  # Transposed, as `cross` is.
    residual = _batch_last(observation.observed)[:, None] - times_h(mean[:, None])
    unsymmetric = _product(_product(spread, gain, -2 * cross).transpose(0, 1), gain, covariance)
    symmetric = (unsymmetric + unsymmetric.transpose(0, 1)) * 0.5
    return Gaussian(_batch_first(mean + (gain * residual).sum(0)), _batch_first(symmetric))


def _advance(rows: Float[Tensor, "n *columns batch"], dt: Float[Tensor, " batch"]) -> Tensor:
    """F times `rows`."""
    *blocks, size = rows.split(3)
    moved = [torch.addcmul(block, dt, rate) for block, rate in pairwise(blocks)]
    if len(blocks) == 3:
        moved[0] = torch.addcmul(moved[0], dt * dt / 2, blocks[2])
    return torch.cat([*moved, blocks[-1], size])


def _product(
    left: Float[Tensor, "rows 3 batch"], right: Float[Tensor, "3 columns batch"], plus: Tensor | None = None
) -> Float[Tensor, "rows columns batch"]:
    (column, *columns), (row, *rows) = left[:, :, None].unbind(1), right.unbind()
    total = column * row if plus is None else torch.addcmul(plus, column, row)
    for column, row in zip(columns, rows, strict=True):
        total = torch.addcmul(total, column, row)
    return total


def _batch_last(tensor: Tensor) -> Tensor:
    return tensor.permute(*range(1, tensor.dim()), 0).contiguous()


def _batch_first(tensor: Tensor) -> Tensor:
    return tensor.permute(tensor.dim() - 1, *range(tensor.dim() - 1))
