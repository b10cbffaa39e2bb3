"""Turn a shot into frames."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from bbtrain.formats.camera import Camera
from bbtrain.formats.cuboid import cuboid_corners
from bbtrain.formats.rigid import invert, transform
from bbtrain.simulation.backdrop import Backdrop, PixelRays, Scenery
from bbtrain.simulation.mesh import circle
from bbtrain.simulation.painter import FAR_OUTSIDE, SHIFT, Light, Sprite, paint
from bbtrain.simulation.sensor import LONGEST_SMEAR, Sensor, smeared
from bbtrain.simulation.shot import Shot
from bbtrain.simulation.vehicles import Vehicle

INSTANT = 0.002  # Seconds over which speeds in the picture are measured.
LEAST_CONTRAST = 0.2  # Between a vehicle and what is behind it, as a share of full brightness.
PAINT_ATTEMPTS = 6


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
    shade: float  # How much of the light a shadow takes.
    shake: np.ndarray  # Motion blur beyond what the motion gives, in pixels at a distance of one length.


def render(
    rng: np.random.Generator, shot: Shot, vehicle: Vehicle, scenery: Scenery, restyle: bool
) -> Iterator[Rendered]:
    """With `restyle`, each frame has a backdrop, a light and colours of its own."""
    camera, actors, rays = shot.camera, shot.targets + shot.props, PixelRays(shot.camera)
    world_from_objects = np.stack([actor.motion(shot.times) for actor in actors], axis=1)
    camera_from_world = invert(shot.world_from_camera)
    camera_from_objects = camera_from_world[:, None] @ world_from_objects
    centres = camera_from_objects[..., :3, 3]
    depths, places = np.linalg.norm(centres, axis=-1), camera.project(centres)
    speeds, pan_speeds = _speeds(shot, camera_from_objects)
    for frame, world_from_camera in enumerate(shot.world_from_camera):
        if anew := restyle or frame == 0:
            look = _random_look(rng, shot, vehicle, scenery, depths.max(), restyle)
        if anew or not shot.still:
            backdrop = look.backdrop.draw(rays, world_from_camera)
            backdrop = smeared(backdrop, pan_speeds[frame] * look.sensor.exposure)
        if anew:
            visited = places[frame, None] if restyle else places[:: len(places) // 16 + 1]
            palettes = [
                _visible_palette(rng, vehicle, look.light, backdrop, path) for path in visited.swapaxes(0, 1)
            ]
        image, sprites = backdrop.copy(), {}
        for index in np.argsort(-depths[frame]).tolist():
            actor, poses = (
                actors[index],
                (world_from_objects[frame, index], camera_from_objects[frame, index]),
            )
            if vehicle.on_ground:
                _cast_shadow(image, camera, camera_from_world[frame], poses[0], actor.sides, look)
            smear = (
                speeds[frame, index] * look.sensor.exposure + look.shake * actor.length / depths[frame, index]
            )
            margin, spin = 2 + int(min(np.abs(smear).max(), LONGEST_SMEAR) / 2), rng.uniform(0, 2 * np.pi)
            if sprite := paint(
                actor.mesh, palettes[index], actor.length, *poses, camera, look.light, spin, margin
            ):
                sprites[index] = Sprite(smeared(sprite.pixels, smear), sprite.left, sprite.top)
        for sprite in sprites.values():
            sprite.paste(image)
        uncovered = _uncovered(sprites, len(shot.targets), image.shape[:2])
        yield Rendered(look.sensor.finish(rng, image), uncovered, look.backdrop.source)


def _random_look(
    rng: np.random.Generator, shot: Shot, vehicle: Vehicle, scenery: Scenery, farthest: float, shaken: bool
) -> Look:
    view, ground = shot.world_from_camera[len(shot.times) // 2], None
    if vehicle.on_ground:
        ground = scenery.ground(rng, shot.targets[0].length, 1.3 * farthest / view[2, 3])
    backdrop = scenery.backdrop(rng, shot.camera, view, ground)
    shake = rng.normal(0, 0.03 * shot.camera.fx, 2) * (shaken and rng.random() < 0.25)
    return Look(backdrop, Light.random(rng), Sensor.random(rng), rng.uniform(0.45, 0.8), shake)


def _visible_palette(
    rng: np.random.Generator, vehicle: Vehicle, light: Light, backdrop: np.ndarray, path: np.ndarray
) -> np.ndarray:
    """Colours that show against the backdrop along most of a path [N, 2], so that labels can be learned."""
    around = path[:, None] + 5 * circle(8)
    across, down = around.clip(0, np.array(backdrop.shape[1::-1]) - 1).astype(int).T
    behind = backdrop[down, across].mean(0) / 255
    palettes = np.array([vehicle.random_palette(rng) for _ in range(PAINT_ATTEMPTS)])
    lit = palettes[..., None, :3] * (0.8 * light.ambient + 0.35 * light.direct)
    contrasts, palette = np.sqrt(((lit - behind) ** 2).mean(-1)), palettes[0].copy()
    for materials in map(list, vehicle.outline):
        ranked = np.sort(contrasts[:, materials].reshape(PAINT_ATTEMPTS, -1))
        first_good_or_best = ranked[:, ranked.shape[1] // 4].clip(max=LEAST_CONTRAST).argmax()
        palette[materials] = palettes[first_good_or_best, materials]
    return palette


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
        clear[sprite.region] = cv2.subtract(clear[sprite.region], showing)
    return shares
