"""Render the frames of a layout."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import cuboid_corners
from bbtrain.runtime.geometry.rigid import invert, transform
from bbtrain.simulation.backdrop import Backdrops, PixelRays
from bbtrain.simulation.layout import Layout
from bbtrain.simulation.mesh import Mesh, circle
from bbtrain.simulation.motion import log_uniform
from bbtrain.simulation.palette import lamp_colour
from bbtrain.simulation.raycaster import Spin, Sprite, render_sprite
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.sensor import MAX_MOTION_BLUR, Sensor, motion_blurred
from bbtrain.simulation.shading import Light, Paint
from bbtrain.simulation.vehicles import VEHICLES, Vehicle

INSTANT = 0.002  # Seconds over which speeds in the picture are measured.
LEAST_CONTRAST = 0.2  # Between a vehicle and what is behind it, as a share of full brightness.
PAINT_ATTEMPTS = 6
LAMPS_ON = 0.3
ROTOR_SWEEPS = (0.15, 12.0)  # Radians in one exposure, from sunshine to a dim room.
SHIFT, FAR_OUTSIDE = 4, 20_000  # Fractional bits of OpenCV's polygon coordinates, and their limit.


@dataclass(frozen=True)
class Rendered:
    image: np.ndarray
    uncovered: np.ndarray  # Per target, the share of its part in the frame that nothing hides.
    photograph: str | None


@dataclass(frozen=True)
class Conditions:
    light: Light
    sensor: Sensor
    shade: float  # How much of the light a shadow takes.
    shake: np.ndarray  # Motion blur beyond what the motion gives, in pixels at a distance of one length.
    rotor_sweep: float

    @classmethod
    def random(
        cls, rng: np.random.Generator, camera: Camera, backdrop: np.ndarray, harsh: bool, shaken: bool
    ) -> "Conditions":
        light = Light.random(rng, np.array(cv2.mean(backdrop)[:3]) / 255 + 0.02, harsh)
        shake = rng.normal(0, 0.03 * camera.fx, 2) * (shaken and rng.random() < 0.25)
        sweep = log_uniform(rng, *ROTOR_SWEEPS)
        return cls(light, Sensor.random(rng, harsh), rng.uniform(0.45, 0.8), shake, sweep)


def render(
    rng: np.random.Generator, layout: Layout, scene: Scene, backdrops: Backdrops
) -> Iterator[Rendered]:
    """With staging=poses, each frame has a backdrop, a light and colours of its own."""
    camera, items, rays = layout.camera, layout.targets + layout.untracked, PixelRays(layout.camera)
    vehicle, restyle = VEHICLES[scene.vehicle], scene.staging == "poses"
    world_from_objects = np.stack([item.motion(layout.times) for item in items], axis=1)
    camera_from_world = invert(layout.world_from_camera)
    camera_from_objects = camera_from_world[:, None] @ world_from_objects
    centres = camera_from_objects[..., :3, 3]
    depths, places = np.linalg.norm(centres, axis=-1), camera.project(centres)
    speeds, pan_speeds = _speeds(layout, camera_from_objects)
    for frame, world_from_camera in enumerate(layout.world_from_camera):
        if resample := restyle or frame == 0:
            harsh = rng.random() < scene.harsh
            view, ground = layout.world_from_camera[len(layout.times) // 2], None
            if vehicle.on_ground:
                ground = backdrops.ground(rng, layout.targets[0].length, 1.3 * depths.max() / view[2, 3])
            backdrop = backdrops.backdrop(rng, camera, view, ground, harsh)
        if resample or not layout.still:
            behind = backdrop.draw(rays, world_from_camera)
            if resample:
                conditions = Conditions.random(rng, camera, behind, harsh, restyle)
            behind = motion_blurred(behind, pan_speeds[frame] * conditions.sensor.exposure)
        if resample:
            visited = places[frame, None] if restyle else places[:: len(places) // 16 + 1]
            paints = []
            for item, path in zip(items, visited.swapaxes(0, 1), strict=True):
                palette = _visible_palette(rng, vehicle, conditions.light, behind, path, harsh)
                paints.append(_random_paint(rng, scene, item.mesh, palette))
        image, sprites = behind.copy(), {}
        for index in np.argsort(-depths[frame]).tolist():
            item, world_from_object = items[index], world_from_objects[frame, index]
            if vehicle.on_ground and index < len(layout.targets):
                _cast_shadow(
                    image, camera, camera_from_world[frame], world_from_object, item.sides, conditions
                )
            shake = conditions.shake * item.length / depths[frame, index]
            blur = speeds[frame, index] * conditions.sensor.exposure + shake
            margin = 2 + int(min(np.abs(blur).max(), MAX_MOTION_BLUR) / 2)
            pose = camera_from_objects[frame, index] / [1, 1, 1, item.length]
            spin = Spin(rng.uniform(0, 2 * np.pi), conditions.rotor_sweep)
            attitude, light = world_from_object[:3, :3], conditions.light
            if sprite := render_sprite(item.mesh, paints[index], pose, attitude, rays, light, spin, margin):
                sprites[index] = Sprite(motion_blurred(sprite.pixels, blur), sprite.left, sprite.top)
        for sprite in sprites.values():
            sprite.paste(image)
        uncovered = _uncovered(sprites, len(layout.targets), image.shape[:2])
        yield Rendered(conditions.sensor.finish(rng, image), uncovered, backdrop.source)


def _random_paint(rng: np.random.Generator, scene: Scene, mesh: Mesh, palette: np.ndarray) -> Paint:
    pattern = rng.normal(0, 14, (3, 3)) if mesh.rotors and rng.random() < 0.4 else None
    lamp = lamp_colour(rng) if rng.random() < LAMPS_ON else None
    glow = log_uniform(rng, 0.015, 0.13) / max(len(mesh.lamps), 1) ** 0.5
    return Paint(palette, rng.random() >= scene.repainted, pattern, lamp, glow)


def _visible_palette(
    rng: np.random.Generator,
    vehicle: Vehicle,
    light: Light,
    backdrop: np.ndarray,
    path: np.ndarray,
    harsh: bool,
) -> np.ndarray:
    """Colours that show against the backdrop along most of a path [N, 2], so that labels can be learned.

    In a harsh scene only a part need show, such as the rotors of a black drone before a black screen.
    """
    around = path[:, None] + 5 * circle(8)
    across, down = around.clip(0, np.array(backdrop.shape[1::-1]) - 1).astype(int).T
    behind = backdrop[down, across].mean(0) / 255
    palettes = np.array([vehicle.random_palette(rng) for _ in range(PAINT_ATTEMPTS)])
    lit = light.hazed(palettes[..., None, :3] * (0.8 * light.ambient + 0.35 * light.direct))
    contrasts, palette = np.sqrt(((lit - behind) ** 2).mean(-1)), palettes[0].copy()
    groups = [vehicle.outline[rng.integers(len(vehicle.outline))]] if harsh else vehicle.outline
    for materials in map(list, groups):
        ranked = np.sort(contrasts[:, materials].reshape(PAINT_ATTEMPTS, -1))
        first_good_or_best = ranked[:, ranked.shape[1] // 4].clip(max=LEAST_CONTRAST).argmax()
        palette[materials] = palettes[first_good_or_best, materials]
    return palette


def _speeds(layout: Layout, camera_from_objects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pixels a second of each object's centre [frames, objects, 2], and of the backdrop's [frames, 2]."""
    times, project = layout.times + INSTANT, layout.camera.project
    camera_from_world = invert(layout.motion(times))
    later = np.stack(
        [camera_from_world @ item.motion(times) for item in layout.targets + layout.untracked], axis=1
    )
    axis = (camera_from_world @ layout.world_from_camera)[:, :3, 2]
    moved = project(later[..., :3, 3]) - project(camera_from_objects[..., :3, 3])
    return moved / INSTANT, (project(axis) - project(np.array([0, 0, 1.0]))) / INSTANT


def _cast_shadow(
    image: np.ndarray,
    camera: Camera,
    camera_from_world: np.ndarray,
    world_from_object: np.ndarray,
    sides: np.ndarray,
    conditions: Conditions,
) -> None:
    """Darken the ground under a car, and less so where the sun throws its outline."""
    corners = cuboid_corners(world_from_object, sides)
    sun = conditions.light.sun
    thrown = corners - 0.75 * corners[:, 2:] * sun / sun[2]
    thrown[:, 2] = 0
    points = transform(camera_from_world, thrown)
    if not camera.in_field(points).all():
        return
    pixels = camera.project(points).clip(-FAR_OUTSIDE, FAR_OUTSIDE)
    softness = 1 + 2 * int(min(np.ptp(pixels[::2, 0]) / 50 + 1, 8))
    low = np.maximum(pixels.min(0) - softness, 0).astype(int)
    high = np.minimum(pixels.max(0) + softness + 1, camera.size).astype(int)
    if (high <= low).any():
        return
    region = image[low[1] : high[1], low[0] : high[0]]
    polygon = np.rint((pixels - low) * 2**SHIFT).astype(np.int32)
    light = np.full_like(region, 255)
    for outline, shade in (
        (polygon, min(conditions.light.direct[1], conditions.shade)),
        (polygon[::2], conditions.shade),
    ):
        cv2.fillConvexPoly(light, cv2.convexHull(outline.copy()), [255 * (1 - shade)] * 3, cv2.LINE_8, SHIFT)
    cv2.multiply(region, cv2.blur(light, (softness, softness)), dst=region, scale=1 / 255)


def _uncovered(sprites: dict[int, Sprite], targets: int, shape: tuple[int, ...]) -> np.ndarray:
    """`sprites` go from far to near, by the index of their object."""
    shares, clear = np.zeros(targets), np.full(shape, 255, np.uint8)
    for index, sprite in reversed(sprites.items()):
        alpha = cv2.extractChannel(sprite.pixels, 3)
        showing = cv2.multiply(alpha, clear[sprite.region], scale=1 / 255)
        if index < targets:
            shares[index] = cv2.sumElems(showing)[0] / max(cv2.sumElems(alpha)[0], 1)
        clear[sprite.region] = cv2.subtract(clear[sprite.region], showing)
    return shares
