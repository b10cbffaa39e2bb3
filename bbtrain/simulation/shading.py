"""Light, paint, and the colour that they give a point on a surface."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bbtrain.simulation.mesh import Mesh


@dataclass(frozen=True)
class Light:
    sun: np.ndarray  # Unit vector towards it, in the world.
    direct: np.ndarray  # These three are BGR.
    ambient: np.ndarray
    sky: np.ndarray
    surroundings: np.ndarray  # Wave vectors [2, 3] of the blotches that glossy faces mirror.
    haze: float = 0.0  # The share of a colour that the sky's replaces.

    @classmethod
    def random(cls, rng: np.random.Generator, scenery: np.ndarray, harsh: bool) -> "Light":
        """For a scene of this mean colour. A harsh light may glare, be hazy, or come from behind."""
        azimuth, elevation = rng.uniform(0, 2 * np.pi), rng.uniform(0.2, 1.5)
        sun = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
        warmth = np.array([-1, 0, 1]) * rng.normal(0.03, 0.06)
        colour_cast = (scenery / scenery.mean()) ** rng.uniform(0, 0.5) * (2 * scenery.mean()) ** 0.3
        direct, ambient = rng.uniform(0.05, 0.8) * (1 + warmth), rng.uniform(0.35, 0.85) * colour_cast
        backlit, hazy = harsh & (rng.random(2) < [0.3, 0.3]) & (scenery.mean() > 0.4)
        shade = rng.uniform(0.15, 0.6) if backlit else 1 + harsh * rng.uniform(0, 0.8)
        sky = scenery if hazy else rng.uniform(0.5, 1) * colour_cast
        return cls(
            sun, shade * direct, shade * ambient, sky, rng.normal(0, 3, (2, 3)), hazy * rng.uniform(0.1, 0.5)
        )

    def hazed(self, colours: np.ndarray) -> np.ndarray:
        return colours.clip(0, 1) * np.float32(1 - self.haze) + (self.haze * self.sky).astype(np.float32)


@dataclass(frozen=True)
class Paint:
    """The appearance of one object."""

    palette: Float[np.ndarray, "materials 4"]  # Blue, green, red and gloss.
    own_colours: bool = False  # Those of its file, where it has some.
    pattern: Float[np.ndarray, "3 3"] | None = None  # Wave vectors of its markings and its dirt.
    lamp_colour: np.ndarray | None = None  # None while the lamps are off.
    lamp_glow: float = 0.0  # Its radius, in lengths.


def surface_colours(
    mesh: Mesh, paint: Paint, faces: np.ndarray, weights: np.ndarray, points: np.ndarray
) -> Float[np.ndarray, "points 4"]:
    """Blue, green, red and gloss at points with these barycentric weights [n, 3] in their faces."""
    surface = paint.palette.astype(np.float32)[mesh.materials[faces]]
    if paint.own_colours and mesh.skin is not None:
        surface[:, :3] = mesh.skin.colours[faces]
        for index, texture in enumerate(mesh.skin.textures):
            on = np.flatnonzero(mesh.skin.texture_of[faces] == index)
            u, v = np.einsum("nk,nkc->cn", weights[on], mesh.skin.uv[faces[on]]) % 1
            rows = ((1 - v) * (len(texture) - 1)).astype(int)
            columns = (u * (texture.shape[1] - 1)).astype(int)
            surface[on, :3] = texture[rows, columns] / 255
    elif paint.pattern is not None:
        waves = np.sin(np.abs(points) @ paint.pattern.astype(np.float32))  # Alike on the left and the right.
        surface[:, :3] *= 1 + 0.12 * waves[:, :1]
        surface[waves[:, 1] + waves[:, 2] > 1.5] = paint.palette[-1]
    return surface


def shade(
    surface: np.ndarray, normals: np.ndarray, sunlit: np.ndarray, view: np.ndarray, light: Light
) -> Float[np.ndarray, "points 3"]:
    """Sun, sky light, and a mirror image that grows at grazing angles. Directions are in the world."""
    sun, direct, ambient, sky, surroundings, view = (
        part.astype(np.float32)
        for part in (light.sun, light.direct, light.ambient, light.sky, light.surroundings, view)
    )
    cosine = np.abs(normals @ view)
    mirrored = 2 * cosine[:, None] * normals - view
    lit = np.outer(0.75 + 0.3 * normals[:, 2], ambient) + np.outer(sunlit * (normals @ sun).clip(0), direct)
    blotches = np.sin(mirrored @ surroundings.T) @ np.full(2, 0.12, np.float32)
    reflection = np.outer(0.55 + 0.35 * np.tanh(4 * mirrored[:, 2]) + blotches, sky)
    reflection += np.outer(6 * sunlit * (mirrored @ sun).clip(0.3) ** 20, direct)
    gloss = (surface[:, 3] * (0.3 + 0.7 * (1 - cosine) ** 2))[:, None]
    return light.hazed(surface[:, :3] * lit * (1 - gloss) + reflection * gloss)
