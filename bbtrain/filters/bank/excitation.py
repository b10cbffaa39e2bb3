"""Whether a multicopter's motion says anything about its size.

It does when the relative acceleration has a part across the thrust. The measured tilt cannot show that, as
its error drifts as much as the tilt of gentle flight. So a parabola is fitted to the last second or so of the
relative path, and a chi-square test compares its curvature with what the detector's errors could cause.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.bank.measurement import BankMeasurement
from bbtrain.filters.kalman import outer, quadratic_form, smoothstep
from bbtrain.geometry.algebra import identity, inverse3

MEMORY = 1.0  # Seconds.
# The share of a drift's variance that looks like curvature, per second of the fit's mean age.
CURVATURE_OF_DRIFT = 0.1
CHI2_STRAIGHT, CHI2_CURVED = 10.0, 35.0  # Of three degrees of freedom.


class PathFit(NamedTuple):
    """Normal equations, with exponential forgetting, of parabolas in position and in the camera's height."""

    normal: Float[Tensor, "batch 3 3"]
    moments: Float[Tensor, "batch 3 4"]


def empty_fit(like: Float[Tensor, "batch 3"]) -> PathFit:
    zero = torch.zeros_like(outer(like))
    return PathFit(zero, torch.cat([zero, zero[:, :, :1]], -1))


def extend(
    fit: PathFit, position: Tensor, climb: Tensor, dt: Tensor, weight: Tensor, kept: Tensor
) -> PathFit:
    """Age the fit by `dt`, keep a share of it, and add a position. The camera has risen by `climb`."""
    dt, first = dt[:, None, None], identity(3, dt)[:, :1]
    shift = dt.new_tensor([[0.0, 0, 0], [1, 0, 0], [0, 2, 0]])
    ageing = identity(3, dt) + dt * shift + dt * dt * (shift @ shift / 2)
    fading = (kept[:, None, None] * (dt / -MEMORY).exp()) * ageing
    # Heights are taken from the present one, so that map coordinates do no harm.
    moments = fit.moments - fit.normal[:, :, :1] * climb[:, None, None] * identity(4, dt)[3]
    newest = weight[:, None, None] * first
    return PathFit(
        fading @ fit.normal @ ageing.transpose(-1, -2) + newest * first.T,
        fading @ moments + newest * (position @ identity(4, dt)[:3])[:, None],
    )


def excitation(
    fit: PathFit, observed: BankMeasurement, inverse_size: Float[Tensor, " batch"], coherent_drift: Tensor
) -> Float[Tensor, "batch modes"]:
    """From 0, when the path may well be straight, to 1, when it surely curves."""
    eye = identity(3, inverse_size)
    count = fit.normal[:, :1, :1] + 1e-6
    last_row = inverse3(fit.normal + 1e-6 * eye)[:, 2:]
    curvature = last_row @ fit.moments / (last_row[:, :, 2:] * count).sqrt()
    # Every mode is tested against the drift of the last, noisiest one.
    drift = observed.drift[:, -1, 0]
    drift = drift @ drift + observed.correlated[:, None, None] * coherent_drift.square() * eye
    errors = CURVATURE_OF_DRIFT * fit.normal[:, :1, 1:2] / count * drift
    # Vertical curvature lies along the thrust, so it counts only as far as the camera's motion caused it.
    vertical = curvature[:, :, 2:3].square()
    by_camera = (curvature[:, :, 3:] * inverse_size[:, None, None]).square()
    explained = 4 * CHI2_CURVED * by_camera + 1e-3 * vertical + 1e-18
    errors = errors + outer(eye[2]) * vertical.square() / explained
    errors = errors[:, None] + 2 * observed.white[:, :, 0] / count[:, None]
    return smoothstep(quadratic_form(inverse3(errors), curvature[:, :, :3]), CHI2_STRAIGHT, CHI2_CURVED)
