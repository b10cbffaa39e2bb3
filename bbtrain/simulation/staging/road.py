"""Cars that park or drive, seen by a camera that keeps pace. Its own acceleration fixes their size."""

import numpy as np

from bbtrain.simulation.layout import Layout, SceneObject, layout_around, random_camera
from bbtrain.simulation.motion import Wave, driving_motion, log_uniform
from bbtrain.simulation.sampling import VehicleSpec, sample_vehicles
from bbtrain.simulation.scene import Scene

ATTEMPTS = 25
PARKED = 0.4
MANOEUVRING = 0.35  # Of the cars that drive.


def stage_road(rng: np.random.Generator, scene: Scene) -> Layout:
    camera, moving = random_camera(rng, scene), rng.random() < scene.moving_camera
    spec, *others = sample_vehicles(rng, scene)
    distance, middle = spec.distance(camera), scene.seconds / 2
    eye = np.array([0, 0, camera_height(rng, spec.length, distance)])
    speed = 0.0 if rng.random() < PARKED else spec.length * rng.uniform(0.7, 2.5)
    if not moving:
        speed = min(speed, 0.6 * distance / scene.seconds)
    side = rng.uniform(0, 2 * np.pi) if rng.random() < 0.6 else rng.choice([0, np.pi]) + rng.normal(0, 0.3)
    centre = spot_on_ground(spec, eye, np.array([np.cos(side), np.sin(side), 0]), distance)
    lead = _car(rng, scene, spec, centre, speed)

    start, end = lead.motion(np.array([0, scene.seconds]))[:, :3, 3]
    drift = rng.uniform(-0.25, 0.25, 3) * [distance, distance, 0]
    velocity = moving * (end - start + drift) / scene.seconds
    rate = rng.uniform(0.6, 1.0)
    reach = min(rng.uniform(0.14, 0.26) * distance, 1.8 * spec.length / rate**2)
    sway = Wave.random(rng, moving * np.array([reach, reach, 0.03 * eye[2]]), rate)

    def position(times: np.ndarray) -> np.ndarray:
        return eye + np.outer(times - middle, velocity) + sway(times)

    layout = layout_around(rng, scene, camera, position, lead, moving)
    for other in others:
        for _ in range(ATTEMPTS):
            ray = layout.ray_to(np.array([rng.uniform(-0.85, 0.85), 0]))
            spot = spot_on_ground(other, position(np.array([middle]))[0], ray, other.distance(camera))
            item = _car(rng, scene, other, spot, speed * rng.uniform(0.95, 1.05))
            if layout.has_room_for(item, whole=True) and not _collides(layout, item):
                layout.add(item)
                break
    return layout


def camera_height(rng: np.random.Generator, length: float, distance: float) -> float:
    """On a roof mostly, else on a pole or a drone. It scales with the car, to hide the car's length."""
    height = length * (rng.uniform(0.28, 0.5) if rng.random() < 0.7 else log_uniform(rng, 0.5, 3))
    return min(height, 0.6 * distance)


def spot_on_ground(spec: VehicleSpec, eye: np.ndarray, ray: np.ndarray, distance: float) -> np.ndarray:
    """The centre of a car that stands at `distance` from the eye, in the compass direction of `ray`."""
    height = spec.length * spec.mesh.sides[2] / 2
    reach = np.sqrt(max(distance**2 - (eye[2] - height) ** 2, 0))
    return np.array([*(eye[:2] + reach * ray[:2] / np.linalg.norm(ray[:2])), height])


def _car(
    rng: np.random.Generator, scene: Scene, spec: VehicleSpec, centre: np.ndarray, speed: float
) -> SceneObject:
    heading = 0.0 if speed else rng.uniform(0, 2 * np.pi)
    variation = rng.uniform(0.3, 1) if speed and rng.random() < MANOEUVRING else 0.0
    return SceneObject(
        spec.mesh, spec.length, driving_motion(rng, centre, heading, speed, variation, scene.seconds)
    )


def _collides(layout: Layout, item: SceneObject) -> bool:
    positions = np.array([car.motion(layout.times)[:, :3, 3] for car in (item, *layout.targets)])
    return bool(np.linalg.norm(positions[1:] - positions[0], axis=-1).min() < 1.1 * item.length)
