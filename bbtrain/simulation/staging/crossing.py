"""Multicopters that sweep to and fro, past each other and behind a pillar."""

import numpy as np

from bbtrain.runtime.geometry.rigid import pose_from_rotation
from bbtrain.simulation.builder import MeshBuilder
from bbtrain.simulation.casting import cast
from bbtrain.simulation.mesh import Material, circle
from bbtrain.simulation.motion import Wave, camera_motion, flown
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.shot import Actor, Shot, random_camera
from bbtrain.simulation.staging.air import EYE

SWEEP = 0.72  # Of half the frame's width.
SWEEP_RATE = 0.42  # Radians a second.
HIDDEN_SECONDS = 1.0


def stage_crossing(rng: np.random.Generator, scene: Scene) -> Shot:
    camera, moving = random_camera(rng, scene), rng.random() < scene.moving_camera
    roles = cast(rng, scene)
    nearest = min(role.distance(camera) for role in roles)
    sway = Wave.random(rng, np.full(3, 0.02 * nearest * moving), 1.2)
    motion = camera_motion(lambda times: EYE + sway(times), lambda times: np.zeros((len(times), 3)))
    shot = Shot(camera, motion, not moving, np.arange(scene.frames) / scene.fps)

    sweep, start = SWEEP * scene.width / 2 / camera.fx, rng.uniform(0.7, 0.9)
    for index, role in enumerate(roles):
        distance = role.distance(camera)
        phase = start + index * 2 * np.pi / max(len(roles), 3)
        across = Wave(
            np.array([[0, sweep * distance, 0]]), np.full((1, 3), SWEEP_RATE), np.full((1, 3), phase)
        )
        reach = role.length * np.array([1.2, 0.25, 0.4])
        weave = Wave.random(rng, reach, np.sqrt(rng.uniform(2.5, 5) / reach[0]).clip(max=3))
        centre = EYE + np.array([distance, 0, 0])
        shot.add(Actor(role.mesh, role.length, flown(rng, centre, across + weave)))

    span = 0.8 * np.mean([role.apparent_size for role in roles]) / camera.fx
    distance = 0.6 * nearest
    width = distance * (sweep * SWEEP_RATE * HIDDEN_SECONDS + span)
    builder, half_height = MeshBuilder(), distance * scene.height / camera.fy
    builder.stack(np.zeros(3), circle(20) * width / 2, [(-half_height, 1), (half_height, 1)], Material.BODY)
    pose = pose_from_rotation(EYE + np.array([distance, 0, 0]), np.eye(3))
    shot.props.append(Actor(builder.build(), width, lambda times: np.tile(pose, (len(times), 1, 1))))
    return shot
