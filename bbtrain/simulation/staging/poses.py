"""Vehicles that turn on the spot, side by side: many views for a detector, and no use to a filter."""

from dataclasses import replace

import numpy as np

from bbtrain.runtime.geometry.cuboid import apparent_size
from bbtrain.simulation.layout import Layout, SceneObject, random_camera
from bbtrain.simulation.motion import Wave, camera_motion, log_uniform, turning_motion
from bbtrain.simulation.sampling import VehicleSpec, sample_vehicles
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.staging.road import camera_height, spot_on_ground

ATTEMPTS = 12


def stage_poses(rng: np.random.Generator, scene: Scene) -> Layout:
    camera, moving = random_camera(rng, scene), rng.random() < scene.moving_camera
    specs = sorted(sample_vehicles(rng, scene), key=lambda spec: -spec.apparent_size)
    half_height = np.arctan(scene.height / 2 / camera.fy)
    if specs[0].on_ground:
        nearest, farthest = (spec.distance(camera) for spec in (specs[0], specs[-1]))
        height = camera_height(rng, specs[0].length, nearest)
        dips = np.arcsin((height - 0.17 * specs[0].length) / np.maximum([nearest, farthest], height))
        pitch = -np.average(dips, weights=[2, 1]) + rng.uniform(-0.35, 0.35) * half_height
    else:
        # Real drones are mostly seen nearly edge on, where they are also hardest to read.
        height, pitch = 1.5, np.clip(rng.normal(0.06, rng.choice([0.12, 0.45])), -1.3, 1.3)
    position, aim = np.array([0, 0, height]), np.array([0, pitch, rng.normal(0, 0.03)])
    shake = Wave.random(rng, np.full(3, 0.15 * half_height * moving), 1.5)
    motion = camera_motion(lambda times: position, lambda times: aim + shake(times))
    layout = Layout(camera, motion, not moving, np.arange(scene.frames) / scene.fps)

    for spec in specs:
        if layout.targets and scene.crowding and rng.random() < scene.crowding:
            neighbour = _neighbour(rng, layout, spec, position)
            if neighbour is not None:
                layout.add(neighbour)
                continue
        for attempt in range(ATTEMPTS):
            first = not layout.targets
            reach = 0.8 * (1 - attempt / ATTEMPTS) if first else 0.92
            item = _turning_object(rng, layout, spec, position, reach * rng.uniform(-1, 1, 2))
            if layout.has_room_for(item, whole=False) or (first and attempt == ATTEMPTS - 1):
                layout.add(item)
                break
    return layout


def _neighbour(
    rng: np.random.Generator, layout: Layout, spec: VehicleSpec, eye: np.ndarray
) -> SceneObject | None:
    """An object that overlaps the last target in the picture, and nothing in space.

    A refiner that has never seen such a pair draws one cuboid around both.
    """
    corners = layout.corners_of(layout.targets[-1])[len(layout.times) // 2]
    size = float(apparent_size(corners))
    for _ in range(ATTEMPTS):
        angle = rng.uniform(0, 2 * np.pi)
        pixel = corners.mean(0) + size * rng.uniform(0.3, 0.8) * np.array([np.cos(angle), np.sin(angle) / 2])
        alike = replace(spec, apparent_size=size * rng.uniform(0.6, 1.1))
        item = _turning_object(rng, layout, alike, eye, 2 * (pixel + 0.5) / layout.camera.size - 1)
        if layout.shows(item, whole=False) and not layout.collides(item):
            return item
    return None


def _turning_object(
    rng: np.random.Generator, layout: Layout, spec: VehicleSpec, eye: np.ndarray, place: np.ndarray
) -> SceneObject:
    ray, distance = layout.ray_to(place), spec.distance(layout.camera)
    centre = spot_on_ground(spec, eye, ray, distance) if spec.on_ground else eye + distance * ray
    reach = 0.2 * spec.length * np.array([1, 1, not spec.on_ground])
    along = (centre - eye) * [1, 1, not spec.on_ground]
    to_and_fro = Wave(0.14 * along[None], np.full((1, 3), 1.7), np.full((1, 3), rng.uniform(0, 2 * np.pi)))
    tilt = 0 if spec.on_ground else log_uniform(rng, 0.08, 0.9)
    return SceneObject(
        spec.mesh, spec.length, turning_motion(rng, centre, Wave.random(rng, reach, 1.5) + to_and_fro, tilt)
    )
