"""One mesh as a small picture with an alpha channel, by casting rays through the camera's lens."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from bbtrain.simulation.backdrop import PixelRays
from bbtrain.simulation.mesh import ROTOR_THICKNESS, Material, Mesh
from bbtrain.simulation.shading import Light, Paint, shade, surface_colours

SAMPLES_ACROSS = 130  # Supersampling aims at this many rays across, whatever the object's size.
SHADOW_BIAS = 0.01  # Lengths.


class Spin(NamedTuple):
    """Where the first rotor's blades are, and how far all turn during the exposure, in radians."""

    angle: float = 0.0
    sweep: float = 2 * np.pi


class _Rays(NamedTuple):
    """In the object's frame, with its attitude in the world for the lighting."""

    origins: np.ndarray
    directions: np.ndarray
    eye: np.ndarray
    attitude: np.ndarray


@dataclass(frozen=True)
class Sprite:
    """BGRA pixels, premultiplied by alpha, and where they go in the frame."""

    pixels: np.ndarray
    left: int
    top: int

    @property
    def region(self) -> tuple[slice, slice]:
        height, width = self.pixels.shape[:2]
        return slice(self.top, self.top + height), slice(self.left, self.left + width)

    def paste(self, image: np.ndarray) -> None:
        clear = cv2.cvtColor(255 - self.pixels[..., 3], cv2.COLOR_GRAY2BGR)
        behind = cv2.multiply(image[self.region], clear, scale=1 / 255)
        image[self.region] = cv2.add(behind, cv2.cvtColor(self.pixels, cv2.COLOR_BGRA2BGR))


def render_sprite(
    mesh: Mesh,
    paint: Paint,
    camera_from_object: np.ndarray,
    attitude: np.ndarray,
    rays: PixelRays,
    light: Light,
    spin: Spin,
    margin: int = 1,
) -> Sprite | None:
    """The object and `margin` pixels around it; None if it is out of view.

    `camera_from_object` is in units of its length, and `attitude` is the rotation world_from_object.
    """
    camera, rotation, position = rays.camera, camera_from_object[:3, :3], camera_from_object[:3, 3]
    hull = mesh.hull @ rotation.T + position
    if not (in_field := camera.in_field(hull)).any():
        return None
    outline, frame = camera.project(hull[in_field]), np.array(camera.size)
    low, high = (np.floor(outline.min(0)) - 1).clip(0, frame), (np.ceil(outline.max(0)) + 2).clip(0, frame)
    (left, top), (width, height) = low.astype(int), (high - low).astype(int)
    if min(width, height) <= 0:
        return None

    factor = int(np.clip(round(SAMPLES_ACROSS / max(width, height) + 0.25), 1, 5))
    slopes = cv2.resize(rays.slopes[top : top + height, left : left + width], None, fx=factor, fy=factor)
    # Rays start just before the object: single precision cannot place them from far away.
    start = max(position[2] - np.linalg.norm(mesh.sides), 0)
    eye, axes = -position @ rotation, rotation.T
    directions = cv2.transform(slopes, axes).reshape(-1, 3)
    origins = cv2.transform(slopes, start * axes + np.outer(eye, [0, 0, 1])).reshape(-1, 3)
    local = _Rays(origins, directions, eye, attitude)
    samples, depth = _solid_parts(mesh, paint, local, light)
    _add_rotors(samples, depth, mesh, paint, local, light, spin)
    pixels = cv2.resize(samples.reshape(*slopes.shape[:2], 4), (width, height), interpolation=cv2.INTER_AREA)

    lamps = _visible_lamps(mesh, eye) @ rotation.T + position if paint.lamp_colour is not None else []
    glow = max(0.6, paint.lamp_glow * camera.fx / np.linalg.norm(position))
    margin = max(margin, int(3 * glow) if len(lamps) else 0)
    before, after = np.minimum(low, margin).astype(int), np.minimum(frame - high, margin).astype(int)
    pixels = cv2.copyMakeBorder(pixels, before[1], after[1], before[0], after[0], cv2.BORDER_CONSTANT)
    for lamp in lamps:
        _add_glow(pixels, camera.project(lamp) - low + before, glow, np.asarray(paint.lamp_colour))
    return Sprite(cv2.convertScaleAbs(pixels, alpha=255), int(left - before[0]), int(top - before[1]))


def _solid_parts(mesh: Mesh, paint: Paint, rays: _Rays, light: Light) -> tuple[np.ndarray, np.ndarray]:
    """Each ray's BGRA, and how far along it the surface is."""
    origins, directions, eye, attitude = rays
    found = mesh.embree.run(origins, directions, output=1)
    samples, hit = np.zeros((len(origins), 4), np.float32), np.flatnonzero(found["primID"] >= 0)
    if len(hit):
        faces, u, v, reach = (found[name][hit] for name in ("primID", "u", "v", "tfar"))
        weights, along = np.column_stack([1 - u - v, u, v]), directions.take(hit, 0)
        points = origins.take(hit, 0) + reach[:, None] * along
        normals = np.einsum("nk,nkc->nc", weights, mesh.normals.take(faces, 0))
        # Files wind their faces either way.
        normals *= np.where(np.einsum("nc,nc->n", normals, along) > 0, -1, 1).astype(np.float32)[:, None]
        to_sun = np.tile((light.sun @ attitude).astype(np.float32), (len(hit), 1))
        sunlit = mesh.embree.run(points + SHADOW_BIAS * normals, to_sun, query="OCCLUDED") < 0
        surface = surface_colours(mesh, paint, faces, weights, points)
        view = attitude @ eye / np.linalg.norm(eye)
        normals = normals @ attitude.T.astype(np.float32)
        samples[hit] = np.column_stack(
            [shade(surface, normals, sunlit.astype(np.float32), view, light), 0 * u + 1]
        )
    return samples, found["tfar"]


def _add_rotors(
    samples: np.ndarray, depth: np.ndarray, mesh: Mesh, paint: Paint, rays: _Rays, light: Light, spin: Spin
) -> None:
    """Lay the rotors over the samples, far to near. Each is a flat ellipsoid that its blades partly fill."""
    if not mesh.rotors:
        return
    origins, directions, eye, attitude = rays
    # In these axes the ellipsoids are spheres.
    stretch = np.array([1, 1, 1 / ROTOR_THICKNESS], np.float32)
    starts, along = (np.ascontiguousarray(part.T) * stretch[:, None] for part in (origins, directions))
    squared = np.einsum("cn,cn->n", along, along)
    above = np.sign(eye[2]) * attitude[:, 2]
    lit = light.ambient * (1 + 0.2 * above[2]) + light.direct * max(above @ light.sun, 0.5)
    for index, rotor in sorted(enumerate(mesh.rotors), key=lambda each: -np.linalg.norm(each[1].hub - eye)):
        offsets = starts - (rotor.hub * stretch).astype(np.float32)[:, None]
        reach = -np.einsum("cn,cn->n", offsets, along) / squared
        nearest = offsets + reach * along
        radius = np.einsum("cn,cn->n", nearest, nearest) / np.float32(rotor.radius**2)
        inside = np.flatnonzero((radius < 1) & (reach < depth))
        azimuth = np.arctan2(nearest[1, inside], nearest[0, inside]) + np.float32(spin.angle * (1 + index))
        towards = eye - rotor.hub
        grazing = ROTOR_THICKNESS * np.hypot(*towards[:2]) / max(abs(towards[2]), 1e-6)
        cover = blade_cover(np.sqrt(radius[inside]), azimuth, rotor.blades, rotor.chord, spin.sweep, grazing)
        colour = paint.palette[Material.FRONT if rotor.hub[0] > 0 else Material.REAR, :3]
        if rotor.colour is not None and (paint.own_colours or mesh.skin is None):
            colour = rotor.colour
        blade, behind = np.append(light.hazed(colour * lit), 1).astype(np.float32), samples.take(inside, 0)
        # A sensor adds up light before its gamma, so bright blades leave more of a trace than dark ones.
        cover = cover.clip(0) ** np.float32(1 - 0.6 * blade[:3].mean())
        samples[inside] = behind + cover[:, None] * (blade - behind)


def blade_cover(
    radius: np.ndarray, azimuth: np.ndarray, blades: int, chord: float, sweep: float, grazing: float
) -> np.ndarray:
    """The share of the exposure for which a blade is in the way, at points of a rotor of radius 1.

    A ray that crosses the swept height at a slant travels `grazing` sideways, and so meets more blade.
    """
    period, radius = 2 * np.pi / blades, radius + 1e-3
    width = chord * np.sqrt((1 - radius**4).clip(0)) * (0.45 + 1.2 * radius).clip(max=1) / radius
    crossed = np.minimum(np.arctan(0.6 * grazing / radius), np.arccos(radius.clip(max=1)))
    width = (width + 1.2 * crossed).clip(max=period)
    sweep = max(sweep, 0.05)

    def covered_up_to(angle: np.ndarray) -> np.ndarray:
        turns = np.floor(angle / period)
        return turns * width + np.minimum(angle - turns * period, width)

    start = azimuth + (width - sweep) / 2
    return ((covered_up_to(start + sweep) - covered_up_to(start)) / sweep).astype(np.float32)


def _visible_lamps(mesh: Mesh, eye: np.ndarray) -> np.ndarray:
    lamps = mesh.lamps.astype(np.float32)
    if not len(lamps):
        return lamps
    return lamps[mesh.embree.run(lamps, (eye - lamps).astype(np.float32), query="OCCLUDED") < 0]


def _add_glow(pixels: np.ndarray, centre: np.ndarray, radius: float, colour: np.ndarray) -> None:
    """A core that saturates to white, and a halo that adds light and hides nothing."""
    across, down = (
        ((np.arange(size) - middle) / radius) ** 2
        for size, middle in zip(pixels.shape[1::-1], centre, strict=True)
    )
    halo, core = (np.outer(np.exp(-down * k), np.exp(-across * k))[..., None] for k in (0.5, 6))
    pixels[..., :3] += 0.7 * halo * colour + 2 * core * (colour + 0.4)
