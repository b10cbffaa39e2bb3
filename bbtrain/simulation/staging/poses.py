"""Vehicles that turn on the spot, side by side: many views for a detector, and no use to a filter."""

from dataclasses import replace

import numpy as np

from bbtrain.runtime.geometry.cuboid import apparent_size
from bbtrain.simulation.casting import Role, cast
from bbtrain.simulation.motion import Wave, camera_motion, log_uniform, posed
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.shot import Actor, Shot, random_camera
from bbtrain.simulation.staging.road import camera_height, spot_on_ground

ATTEMPTS = 12


def stage_poses(rng: np.random.Generator, scene: Scene) -> Shot:
    camera, moving = random_camera(rng, scene), rng.random() < scene.moving_camera
    roles = sorted(cast(rng, scene), key=lambda role: -role.apparent_size)
    half_height = np.arctan(scene.height / 2 / camera.fy)
    if roles[0].on_ground:
        nearest, farthest = (role.distance(camera) for role in (roles[0], roles[-1]))
        height = camera_height(rng, roles[0].length, nearest)
        dips = np.arcsin((height - 0.17 * roles[0].length) / np.maximum([nearest, farthest], height))
        pitch = -np.average(dips, weights=[2, 1]) + rng.uniform(-0.35, 0.35) * half_height
    else:
        # Real drones are mostly seen nearly edge on, where they are also hardest to read.
        height, pitch = 1.5, np.clip(rng.normal(0.06, rng.choice([0.12, 0.45])), -1.3, 1.3)
    position, aim = np.array([0, 0, height]), np.array([0, pitch, rng.normal(0, 0.03)])
    shake = Wave.random(rng, np.full(3, 0.15 * half_height * moving), 1.5)
    motion = camera_motion(lambda times: position, lambda times: aim + shake(times))
    shot = Shot(camera, motion, not moving, np.arange(scene.frames) / scene.fps)

    for role in roles:
        if shot.targets and scene.crowding and rng.random() < scene.crowding:
            neighbour = _neighbour(rng, shot, role, position)
            if neighbour is not None:
                shot.add(neighbour)
                continue
        for attempt in range(ATTEMPTS):
            first = not shot.targets
            reach = 0.8 * (1 - attempt / ATTEMPTS) if first else 0.92
            actor = _posed_actor(rng, shot, role, position, reach * rng.uniform(-1, 1, 2))
            if shot.has_room_for(actor, whole=False) or (first and attempt == ATTEMPTS - 1):
                shot.add(actor)
                break
    return shot


def _neighbour(rng: np.random.Generator, shot: Shot, role: Role, eye: np.ndarray) -> Actor | None:
    """An actor that overlaps the last target in the picture, and nothing in space.

    A refiner that has never met such a pair draws one cuboid around both.
    """
    corners = shot.corners_of(shot.targets[-1])[len(shot.times) // 2]
    size = float(apparent_size(corners))
    for _ in range(ATTEMPTS):
        angle = rng.uniform(0, 2 * np.pi)
        pixel = corners.mean(0) + size * rng.uniform(0.3, 0.8) * np.array([np.cos(angle), np.sin(angle) / 2])
        alike = replace(role, apparent_size=size * rng.uniform(0.6, 1.1))
        actor = _posed_actor(rng, shot, alike, eye, 2 * (pixel + 0.5) / shot.camera.size - 1)
        if shot.shows(actor, whole=False) and not shot.collides(actor):
            return actor
    return None


def _posed_actor(
    rng: np.random.Generator, shot: Shot, role: Role, eye: np.ndarray, place: np.ndarray
) -> Actor:
    ray, distance = shot.ray_to(place), role.distance(shot.camera)
    centre = spot_on_ground(role, eye, ray, distance) if role.on_ground else eye + distance * ray
    reach = 0.2 * role.length * np.array([1, 1, not role.on_ground])
    along = (centre - eye) * [1, 1, not role.on_ground]
    to_and_fro = Wave(0.14 * along[None], np.full((1, 3), 1.7), np.full((1, 3), rng.uniform(0, 2 * np.pi)))
    tilt = 0 if role.on_ground else log_uniform(rng, 0.08, 0.9)
    return Actor(role.mesh, role.length, posed(rng, centre, Wave.random(rng, reach, 1.5) + to_and_fro, tilt))
