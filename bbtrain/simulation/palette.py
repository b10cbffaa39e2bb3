"""Colours of vehicles. A palette has a row per material: blue, green, red (0 to 1) and gloss."""

import colorsys

import numpy as np

from bbtrain.simulation.mesh import Material

GREYS = ((0.03, 0.14), (0.04, 0.3), (0.3, 0.7), (0.75, 0.98), (0.7, 0.98))


def any_colour(rng: np.random.Generator, grey_share: float) -> np.ndarray:
    """Black, white or grey with the given probability, and any hue otherwise."""
    if rng.random() < grey_share:
        low, high = GREYS[rng.integers(len(GREYS))]
        return rng.uniform(low, high) * rng.uniform(0.96, 1.04, 3)
    return np.array(colorsys.hsv_to_rgb(rng.random(), rng.uniform(0.35, 0.95), rng.uniform(0.25, 0.95)))


def multicopter_palette(rng: np.random.Generator) -> np.ndarray:
    palette = np.empty((len(Material), 4))
    palette[:, 3] = rng.uniform(0, 0.35, len(Material)) ** 1.5
    colours = palette[:, :3]
    colours[Material.BODY] = any_colour(rng, 0.85)
    colours[Material.TRIM] = colours[Material.BODY] if rng.random() < 0.55 else any_colour(rng, 0.85)
    colours[[Material.DARK, Material.GLASS]] = rng.uniform(0.03, 0.18, (2, 1))
    colours[Material.METAL] = any_colour(rng, 0.85)
    colours[Material.FRONT] = any_colour(rng, 0.8)
    colours[Material.REAR] = colours[Material.FRONT] if rng.random() < 0.8 else any_colour(rng, 0.7)
    colours[Material.ACCENT] = any_colour(rng, 0.45)
    return palette


def lamp_colour(rng: np.random.Generator) -> np.ndarray:
    red, green, blue, white = [0.1, 0.03, 1], [0.25, 1, 0.05], [1, 0.3, 0.05], [0.9, 0.9, 0.9]
    return rng.choice([red, red, green, blue, white]) * rng.uniform(0.3, 1.2)


def car_palette(rng: np.random.Generator) -> np.ndarray:
    body, lamp = any_colour(rng, 0.68), rng.uniform(0.5, 1)
    palette = np.empty((len(Material), 4))
    palette[Material.BODY] = [*body, rng.uniform(0.15, 0.6)]
    palette[Material.TRIM] = [*(0.85 * body if rng.random() < 0.6 else [rng.uniform(0.08, 0.25)] * 3), 0.1]
    palette[Material.DARK] = [*[rng.uniform(0.02, 0.1)] * 3, 0]
    palette[Material.METAL] = [*[rng.uniform(0.25, 0.8)] * 3, 0.2]
    palette[Material.GLASS] = [*rng.uniform(0.03, 0.2) * np.array([1.1, 1.05, 0.85]), rng.uniform(0.2, 0.9)]
    palette[Material.FRONT] = [*rng.uniform(0.6, 1.2) * rng.uniform(0.9, 1, 3), 0.4]
    palette[Material.REAR] = [0.08 * lamp, 0.08 * lamp, lamp, 0.2]
    palette[Material.ACCENT] = [0.9 if rng.random() < 0.8 else 0.2, 0.9, 0.9, 0]
    return palette
