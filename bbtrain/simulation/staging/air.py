"""Multicopters on generated or replayed flights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bbtrain.runtime.geometry.camera import Camera
from bbtrain.simulation.disturbances import taking_off
from bbtrain.simulation.flights import Flight
from bbtrain.simulation.layout import Layout, SceneObject, layout_around, random_camera
from bbtrain.simulation.motion import Wave, flight_motion, from_angles, log_uniform, time_grid
from bbtrain.simulation.sampling import VehicleSpec, sample_vehicles
from bbtrain.simulation.scene import Scene

ATTEMPTS = 30
TOP_SPEED = 30.0  # Lengths a second: a flight that is faster is left to a larger vehicle.
ZOOMS = 1.2 ** np.arange(12)
EYE = np.array([0, 0, 1.5])


def stage_air(rng: np.random.Generator, scene: Scene, flights: Sequence[Flight]) -> Layout:
    """The first target replays the first of `flights` that suits it, if it replays any."""
    camera, moving = random_camera(rng, scene), rng.random() < scene.moving_camera
    spec, *others = sample_vehicles(rng, scene)
    ray = from_angles(0.0, np.clip(rng.normal(0.12, 0.32), -0.7, 0.7))[:, 0]
    centre = EYE + spec.distance(camera) * ray
    if scene.hovers and rng.random() < scene.hovers:
        lead = _unaccelerated(rng, scene, spec, centre, 0.3 * spec.distance(camera))
    elif flights and rng.random() < scene.replayed:
        lead = _replaying(rng, scene, spec, centre, _suitable(flights, spec)[0])
    else:
        lead = _flying(rng, spec, camera, centre, 1 if scene.targets == 1 else 0.6)
    if scene.takeoffs and rng.random() < scene.takeoffs:
        lead = replace(lead, motion=taking_off(rng, lead.motion, 2 * spec.length, scene.seconds))
    reach = moving * rng.uniform(0.06, 0.18) * spec.distance(camera)
    sway = Wave.random(rng, reach * np.array([0.7, 1, 0.4]), rng.uniform(0.8, 1.8))

    # A wide flight is filmed from further back through a longer lens, which keeps its apparent size in range.
    grid = time_grid(scene.seconds)
    offsets = lead.motion(grid)[:, :3, 3] - sway(grid) - centre
    for zoom in ZOOMS:
        distance = zoom * spec.distance(camera)
        sizes = spec.apparent_size * distance / np.linalg.norm(offsets + distance * ray, axis=1)
        if sizes.min() >= 0.9 * scene.apparent_size[0] and sizes.max() <= 1.1 * scene.apparent_size[1]:
            break
        if lead.flight is None:
            break
    camera, eye = replace(camera, fx=zoom * camera.fx, fy=zoom * camera.fy), centre - distance * ray
    layout = layout_around(rng, scene, camera, lambda times: eye + sway(times), lead, moving)

    for other in others:
        replays = bool(flights) and rng.random() < scene.replayed
        for attempt in range(ATTEMPTS):
            spot = eye + other.distance(camera) * layout.ray_to(rng.uniform(-0.75, 0.75, 2))
            if replays and attempt < ATTEMPTS / 2:
                choices = _suitable(flights, other)
                item = _replaying(rng, scene, other, spot, choices[rng.integers(len(choices))])
            else:
                item = _flying(rng, other, camera, spot, 0.6 - 0.3 * attempt / ATTEMPTS)
            if layout.has_room_for(item, whole=True):
                layout.add(item)
                break
    return layout


def random_path(rng: np.random.Generator, reach: np.ndarray) -> Wave:
    """From gentle to aggressive: the acceleration is sampled in metres, independently of `reach`."""
    rate = np.sqrt(log_uniform(rng, 1.5, 8) / reach.max())
    return Wave.random(rng, reach, min(rate, 2.5))


def _flying(
    rng: np.random.Generator, spec: VehicleSpec, camera: Camera, centre: np.ndarray, room: float
) -> SceneObject:
    half_width, half_height = np.array(camera.size) / 2 / camera.fx
    shares = np.array([min(0.3, half_width / 2), 0.62 * half_width, 0.3 * half_height])
    path = random_path(rng, room * spec.distance(camera) * shares * rng.uniform(0.6, 1, 3))
    return SceneObject(spec.mesh, spec.length, flight_motion(rng, centre, path))


def _unaccelerated(
    rng: np.random.Generator, scene: Scene, spec: VehicleSpec, centre: np.ndarray, reach: float
) -> SceneObject:
    """A hover, or a straight line of about `reach`."""
    velocity = (rng.random() < 0.4) * reach / scene.seconds * from_angles(rng.uniform(0, 2 * np.pi))[:, 0]
    line = Wave.straight(velocity, scene.seconds / 2)
    return SceneObject(spec.mesh, spec.length, flight_motion(rng, centre, line))


def _replaying(
    rng: np.random.Generator, scene: Scene, spec: VehicleSpec, centre: np.ndarray, flight: Flight
) -> SceneObject:
    return SceneObject(spec.mesh, spec.length, flight.replay(rng, centre, scene.seconds), flight.name)


def _suitable(flights: Sequence[Flight], spec: VehicleSpec) -> list[Flight]:
    limit = max(TOP_SPEED * spec.length, min(flight.top_speed for flight in flights))
    return [flight for flight in flights if flight.top_speed <= limit]
