"""Turn a shot into frames."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from bbtrain.formats.camera import Camera
from bbtrain.formats.cuboid import cuboid_corners
from bbtrain.formats.rigid import invert, transform
from bbtrain.simulation.backdrop import Backdrop, PixelRays, Scenery
from bbtrain.simulation.painter import FAR_OUTSIDE, SHIFT, Light, Sprite, paint
from bbtrain.simulation.sensor import LONGEST_SMEAR, Sensor, smeared
from bbtrain.simulation.shot import Shot
from bbtrain.simulation.vehicles import Vehicle

INSTANT = 0.002  # Seconds over which speeds in the picture are measured.


@dataclass(frozen=True)
class Rendered:
    image: np.ndarray
    uncovered: np.ndarray  # Per target, the share of its part in the frame that nothing hides.
    photograph: str | None


@dataclass(frozen=True)
class Look:
    backdrop: Backdrop
    light: Light
    sensor: Sensor
    palettes: list[np.ndarray]
    shade: float  # How much of the light a shadow takes.
    shake: np.ndarray  # Pixels of motion blur, where the motion itself gives none.


def render(
    rng: np.random.Generator, shot: Shot, vehicle: Vehicle, scenery: Scenery, restyle: bool
) -> Iterator[Rendered]:
    """With `restyle`, each frame has a backdrop, a light and colours of its own."""
    camera, actors, rays = shot.camera, shot.targets + shot.props, PixelRays(shot.camera)
    world_from_objects = np.stack([actor.motion(shot.times) for actor in actors], axis=1)
    camera_from_objects = invert(shot.world_from_camera)[:, None] @ world_from_objects
    speeds, pan_speeds = _speeds(shot, camera_from_objects)
    for frame, world_from_camera in enumerate(shot.world_from_camera):
        if restyle or frame == 0:
            look = _random_look(rng, shot, vehicle, scenery, restyle)
        if restyle or frame == 0 or not shot.still:
            backdrop = look.backdrop.draw(rays, world_from_camera)
            backdrop = smeared(backdrop, pan_speeds[frame] * look.sensor.exposure)
        image, sprites = backdrop.copy(), {}
        for index in np.argsort(-np.linalg.norm(camera_from_objects[frame, :, :3, 3], axis=1)):
            actor, pose = actors[index], world_from_objects[frame, index]
            if vehicle.on_ground:
                _cast_shadow(image, camera, invert(world_from_camera), pose, actor.sides, look)
            smear = speeds[frame, index] * look.sensor.exposure + look.shake * actor.length / np.linalg.norm(
                camera_from_objects[frame, index, :3, 3]
            )
            margin = 1 + int(min(np.abs(smear).max(), LONGEST_SMEAR) / 2 + 1)
            poses = pose, camera_from_objects[frame, index]
            spin = rng.uniform(0, 2 * np.pi)
            sprite = paint(actor.mesh, look.palettes[index], actor.length, *poses, camera, look.light, spin, margin)
            if sprite is not None:
                sprites[int(index)] = Sprite(smeared(sprite.pixels, smear), sprite.left, sprite.top)
        for sprite in sprites.values():
            sprite.paste(image)
        uncovered = _uncovered(sprites, len(shot.targets), image.shape[:2])
        yield Rendered(look.sensor.finish(rng, image), uncovered, look.backdrop.source)


def _random_look(rng: np.random.Generator, shot: Shot, vehicle: Vehicle, scenery: Scenery, shaken: bool) -> Look:
    car_length = shot.targets[0].length if vehicle.on_ground else None
    backdrop = scenery.choose(rng, shot.camera, shot.world_from_camera[len(shot.times) // 2], car_length)
    palettes = [vehicle.random_palette(rng) for _ in shot.targets + shot.props]
    shake = rng.normal(0, 0.03 * shot.camera.fx, 2) * (shaken and rng.random() < 0.25)
    return Look(backdrop, Light.random(rng), Sensor.random(rng), palettes, rng.uniform(0.45, 0.8), shake)


def _speeds(shot: Shot, camera_from_objects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pixels a second of each actor's centre [frames, actors, 2], and of the backdrop's [frames, 2]."""
    times, project = shot.times + INSTANT, shot.camera.project
    camera_from_world = invert(shot.motion(times))
    later = np.stack([camera_from_world @ actor.motion(times) for actor in shot.targets + shot.props], axis=1)
    axis = (camera_from_world @ shot.world_from_camera)[:, :3, 2]
    moved = project(later[..., :3, 3]) - project(camera_from_objects[..., :3, 3])
    return moved / INSTANT, (project(axis) - project(np.array([0, 0, 1.0]))) / INSTANT


def _cast_shadow(
    image: np.ndarray,
    camera: Camera,
    camera_from_world: np.ndarray,
    world_from_object: np.ndarray,
    sides: np.ndarray,
    look: Look,
) -> None:
    """Darken the ground under a car, and less so where the sun throws its outline."""
    corners = cuboid_corners(world_from_object, sides)
    sun = look.light.sun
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
    for outline, shade in ((polygon, min(look.light.direct[1], look.shade)), (polygon[::2], look.shade)):
        cv2.fillConvexPoly(light, cv2.convexHull(outline.copy()), [255 * (1 - shade)] * 3, cv2.LINE_8, SHIFT)
    cv2.multiply(region, cv2.blur(light, (softness, softness)), dst=region, scale=1 / 255)


def _uncovered(sprites: dict[int, Sprite], targets: int, shape: tuple[int, ...]) -> np.ndarray:
    """`sprites` go from far to near, by the index of their actor."""
    shares, clear = np.zeros(targets), np.full(shape, 255, np.uint8)
    for index, sprite in reversed(sprites.items()):
        alpha = cv2.extractChannel(sprite.pixels, 3)
        showing = cv2.multiply(alpha, clear[sprite.region], scale=1 / 255)
        if index < targets:
            shares[index] = cv2.sumElems(showing)[0] / max(cv2.sumElems(alpha)[0], 1)
        clear[sprite.region] -= showing
    return shares
