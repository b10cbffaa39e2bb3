"""Paint one mesh into a small supersampled picture with an alpha channel."""

from dataclasses import dataclass

import cv2
import numpy as np

from bbtrain.formats.camera import Camera
from bbtrain.simulation.mesh import Mesh

CANVAS_SIZE = 240  # Supersampling aims at this many samples across, whatever the object's size.
SHIFT = 4  # Fractional bits of OpenCV's polygon coordinates.
FAR_OUTSIDE = 20_000


@dataclass(frozen=True)
class Light:
    sun: np.ndarray  # Unit vector towards it, in the world.
    direct: np.ndarray  # These three are BGR.
    ambient: np.ndarray
    sky: np.ndarray
    surroundings: np.ndarray  # Wave vectors [2, 3] of the blotches that glossy faces mirror.

    @classmethod
    def random(cls, rng: np.random.Generator) -> "Light":
        azimuth, elevation = rng.uniform(0, 2 * np.pi), rng.uniform(0.35, 1.5)
        sun = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
        warmth = np.array([-1, 0, 1]) * rng.normal(0.03, 0.06)
        direct, ambient = rng.uniform(0.05, 0.7) * (1 + warmth), rng.uniform(0.4, 0.85) * (1 - warmth)
        return cls(sun, direct, ambient, rng.uniform(0.5, 1) * (1 - 2 * warmth), rng.normal(0, 3, (2, 3)))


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


def paint(
    mesh: Mesh,
    palette: np.ndarray,
    length: float,
    world_from_object: np.ndarray,
    camera_from_object: np.ndarray,
    camera: Camera,
    light: Light,
    spin: float = 0.0,
    margin: int = 1,
) -> Sprite | None:
    """The object with its rotors turned by `spin`, and `margin` pixels around it; None if out of view."""
    rotation, position = camera_from_object[:3, :3], camera_from_object[:3, 3] / length
    eye = -position @ rotation
    points = _spun(mesh, spin) @ rotation.T + position
    in_field = camera.in_field(points)
    if not in_field.any():
        return None
    pixels = camera.project(points)
    shown = np.ascontiguousarray(pixels[in_field].T)
    low = np.maximum(np.floor(shown.min(1)) - margin, 0).astype(int)
    extent = np.minimum(np.ceil(shown.max(1)) + margin + 1, camera.size).astype(int) - low
    if extent.min() <= 0:
        return None

    factor = int(np.clip(round(CANVAS_SIZE / extent.max() + 0.25), 1, 12))
    samples = ((pixels - low + 0.5) * factor - 0.5).clip(-FAR_OUTSIDE, FAR_OUTSIDE)
    polygons = np.rint(samples * 2**SHIFT).astype(np.int32)
    faces = _far_to_near(mesh, eye, np.logical_and.reduceat(in_field, mesh.starts[:-1]))
    colours = _shade(mesh, faces, palette, eye, world_from_object[:3, :3], light)
    canvas = np.zeros((extent[1] * factor, extent[0] * factor, 4), np.uint8)
    rows = (mesh.starts[faces], mesh.starts[faces + 1], colours, mesh.opacities[faces])
    for start, end, colour, opacity in zip(*(row.tolist() for row in rows), strict=True):
        if opacity == 1:
            cv2.fillConvexPoly(canvas, polygons[start:end], colour, cv2.LINE_8, SHIFT)
        else:
            _fill_film(canvas, polygons[start:end], colour, opacity)
    return Sprite(cv2.resize(canvas, extent.tolist(), interpolation=cv2.INTER_AREA), *low.tolist())


def _spun(mesh: Mesh, spin: float) -> np.ndarray:
    vertices, turning = mesh.vertices.copy(), ~np.isnan(mesh.hubs[:, 0])
    hubs, cos, sin = mesh.hubs[turning, :2], np.cos(spin), np.sin(spin)
    vertices[turning, :2] = hubs + (vertices[turning, :2] - hubs) @ np.array([[cos, sin], [-sin, cos]])
    return vertices


def _far_to_near(mesh: Mesh, eye: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The faces turned to the eye: by storey, then by part, then in the order in which they were added."""
    facing = (((eye - mesh.centres) * mesh.normals).sum(1) > 0) | (mesh.opacities < 1)
    faces = np.flatnonzero(facing & usable)
    storeys_away = np.abs(mesh.storeys[faces] - np.searchsorted(mesh.floors, eye[2]))
    distance = ((mesh.part_centres[faces] - eye) ** 2).sum(1)
    return faces[np.lexsort((-distance, -storeys_away))]


def _shade(
    mesh: Mesh, faces: np.ndarray, palette: np.ndarray, eye: np.ndarray, attitude: np.ndarray, light: Light
) -> np.ndarray:
    """BGRA of each face: sun, sky light, and a mirror image that grows at grazing angles."""
    view = (eye - mesh.centres[faces]) @ attitude.T
    view /= np.linalg.norm(view, axis=1, keepdims=True)
    normals = mesh.normals[faces] @ attitude.T
    cosine = (normals * view).sum(1, keepdims=True)
    normals, cosine = normals * np.sign(cosine), np.abs(cosine)
    mirrored = 2 * cosine * normals - view
    surface = palette[mesh.materials[faces]]
    lit = (
        light.ambient * (0.8 + 0.25 * normals[:, 2:]) + light.direct * (normals @ light.sun).clip(0)[:, None]
    )
    blotches = 0.12 * np.sin(mirrored @ light.surroundings.T).sum(1, keepdims=True)
    reflection = light.sky * (0.55 + 0.35 * np.tanh(4 * mirrored[:, 2:]) + blotches)
    reflection += 3 * light.direct * (mirrored @ light.sun).clip(0)[:, None] ** 20
    gloss = surface[:, 3:] * (0.3 + 0.7 * (1 - cosine) ** 2)
    colours = np.ones((len(faces), 4))
    colours[:, :3] = surface[:, :3] * lit * (1 - gloss) + reflection * gloss
    return 255 * colours.clip(0, 1)


def _fill_film(canvas: np.ndarray, polygon: np.ndarray, colour: list[float], opacity: float) -> None:
    left, top, width, height = cv2.boundingRect(polygon >> SHIFT)
    right, bottom, left, top = max(left + width + 1, 0), max(top + height + 1, 0), max(left, 0), max(top, 0)
    region = canvas[top:bottom, left:right]
    if region.size:
        covered = region.copy()
        moved = polygon - np.array([left << SHIFT, top << SHIFT], np.int32)
        cv2.fillConvexPoly(covered, moved, colour, cv2.LINE_8, SHIFT)
        cv2.addWeighted(covered, opacity, region, 1 - opacity, 0, dst=region)
