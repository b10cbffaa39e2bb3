"""Multicopters that sweep to and fro, past each other and behind a pillar."""

import numpy as np

from bbtrain.runtime.geometry.rigid import pose_from_rotation
from bbtrain.simulation.builder import MeshBuilder
from bbtrain.simulation.layout import Layout, SceneObject, random_camera
from bbtrain.simulation.mesh import Material, circle
from bbtrain.simulation.motion import Wave, camera_motion, flight_motion
from bbtrain.simulation.sampling import sample_vehicles
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.staging.air import EYE

SWEEP = 0.72  # Of half the frame's width.
SWEEP_RATE = 0.42  # Radians a second.
HIDDEN_SECONDS = 1.0


def stage_crossing(rng: np.random.Generator, scene: Scene) -> Layout:
    camera, moving = random_camera(rng, scene), rng.random() < scene.moving_camera
    specs = sample_vehicles(rng, scene)
    nearest = min(spec.distance(camera) for spec in specs)
    sway = Wave.random(rng, np.full(3, 0.02 * nearest * moving), 1.2)
    motion = camera_motion(lambda times: EYE + sway(times), lambda times: np.zeros((len(times), 3)))
    layout = Layout(camera, motion, not moving, np.arange(scene.frames) / scene.fps)

    sweep, start = SWEEP * scene.width / 2 / camera.fx, rng.uniform(0.7, 0.9)
    for index, spec in enumerate(specs):
        distance = spec.distance(camera)
        phase = start + index * 2 * np.pi / max(len(specs), 3)
        across = Wave(
            np.array([[0, sweep * distance, 0]]), np.full((1, 3), SWEEP_RATE), np.full((1, 3), phase)
        )
        reach = spec.length * np.array([1.2, 0.25, 0.4])
        weave = Wave.random(rng, reach, np.sqrt(rng.uniform(2.5, 5) / reach[0]).clip(max=3))
        centre = EYE + np.array([distance, 0, 0])
        layout.add(SceneObject(spec.mesh, spec.length, flight_motion(rng, centre, across + weave)))

    span = 0.8 * np.mean([spec.apparent_size for spec in specs]) / camera.fx
    distance = 0.6 * nearest
    width = distance * (sweep * SWEEP_RATE * HIDDEN_SECONDS + span)
    builder, half_height = MeshBuilder(), distance * scene.height / camera.fy
    builder.stack(np.zeros(3), circle(20) * width / 2, [(-half_height, 1), (half_height, 1)], Material.BODY)
    pose = pose_from_rotation(EYE + np.array([distance, 0, 0]), np.eye(3))
    layout.untracked.append(
        SceneObject(builder.build(), width, lambda times: np.tile(pose, (len(times), 1, 1)))
    )
    return layout
