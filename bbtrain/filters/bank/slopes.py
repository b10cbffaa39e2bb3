"""The slope of y on x in each of a multicopter's channels, where both are noisy and the drag is unsure."""

from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.bank.path import Noise

LEAST_CORRELATION = 0.1
CALM = 0.1  # Of a channel's mean signal. Less is a hover, which must not wear away what flight has shown.


class Sums(NamedTuple):
    products: Float[Tensor, "batch 3 3 bands axes"]  # Weighted, of each pair of x, y and the velocity.
    weight: Float[Tensor, "batch bands axes"]
    blamed: Float[Tensor, "batch bands axes"]  # Weighted, of x's share of the noise.
    seconds: Float[Tensor, "batch bands axes"]  # That counted.


def added(
    sums: Sums,
    signals: Float[Tensor, "batch 3 bands axes"],
    seconds: Tensor,
    x_noise: Tensor,
    y_noise: Tensor,
    scale: Tensor,
    noise: Noise,
) -> Sums:
    """With a sample that stands for so many seconds. `scale` is the slope that is believed so far."""
    (x, y, _), xx = signals.unbind(1), sums.products[:, 0, 0]
    variance = y_noise + scale.square() * x_noise
    slope = (xx * _line(sums, noise)[0] + 1e-3 * scale) / (xx + 1e-3)
    misfit = (y - slope * x).square() / (y_noise + slope.square() * x_noise)
    excited = x**4 / (x**4 + (noise["excitation"] * x_noise).square())
    signal, calm = x**8, (CALM * xx / (sums.weight + 2 / variance)) ** 4
    counted = seconds * excited * signal / (signal + calm + 1e-36)
    weight = counted / variance / (1 + misfit / noise["student"])
    share = 1 / (1 + y_noise / (noise["blame"] * scale.square() * x_noise))
    kept, products = (
        (-counted / noise["memory"]).exp(),
        (weight[:, None] * signals)[:, None] * signals[:, :, None],
    )
    return Sums(
        kept[:, None, None] * sums.products + products,
        kept * sums.weight + weight,
        kept * sums.blamed + weight * share,
        kept * sums.seconds + counted,
    )


def pool(sums: Sums, noise: Noise) -> tuple[Float[Tensor, " batch"], Float[Tensor, " batch"]]:
    """The channels' common slope, and its precision. Each counts as far as its x and y agree."""
    slope, correlation, power = _line(sums, noise)
    # Signals that are no larger than their noise may agree by chance.
    agreement = correlation.square() * power / (power + noise["least_noise"] * sums.seconds)
    misfit = 1 / agreement - 1
    chance = misfit * noise["error_time"][:, None] / (sums.seconds + 1e-9)
    # The errors are Gaussian in the slope and not in its logarithm, so a small y says much.
    weight = 1 / (chance + (noise["bias"] * misfit / agreement).square() + 0.01**2) / slope.square()
    precision = weight.sum((1, 2))
    return (weight * slope).sum((1, 2)) / precision, precision


def _line(sums: Sums, noise: Noise) -> tuple[Tensor, Tensor, Tensor]:
    """Slope, correlation and power, without what goes with the velocity, as far as the drag may be wrong."""
    products, by_velocity = sums.products, sums.products[:, 2]
    residual = products[:, 1, 1] - products[:, 0, 1].square() / (products[:, 0, 0] + 1e-12)
    prior = residual.clamp(min=0.0) / (sums.seconds + 1e-9) / noise["drag_sigma"].square() + 1e-12
    gain = by_velocity / (by_velocity[:, 2] + prior)[:, None]
    products = products - by_velocity[:, None] * gain[:, :, None]
    xx, yy = (products[:, k, k].clamp(min=0.0) + 1e-12 for k in range(2))
    power = (xx * yy).sqrt()
    correlation = (products[:, 0, 1] / power).clamp(min=LEAST_CORRELATION, max=1.0)
    # The slope is the amplitudes' ratio: times the correlation if all the noise is in y, and over it if in x.
    exponent = 1 - 2 * sums.blamed / (sums.weight + 1e-18)
    return (yy / xx).sqrt() * (exponent * correlation.log()).exp(), correlation, power
