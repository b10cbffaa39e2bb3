"""Unlabelled things behind the targets."""

import numpy as np

from bbtrain.runtime.geometry.rigid import pose_from_rotation
from bbtrain.simulation.distractors import DISTRACTORS
from bbtrain.simulation.motion import Motion, Wave, log_uniform, posed, turned
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.shot import Actor, Shot

FLYING_WEIGHT = 3  # What flies is the hardest to tell from a drone.


def add_distractors(rng: np.random.Generator, scene: Scene, shot: Shot) -> None:
    """They stay beyond every target, since a motion-capture log would not know what they hide."""
    eye = shot.world_from_camera[len(shot.times) // 2, :3, 3]
    paths = [target.motion(shot.times)[:, :3, 3] for target in shot.targets]
    farthest = np.linalg.norm(np.array([*paths, shot.world_from_camera[:, :3, 3]]) - eye, axis=-1).max()
    weights = np.array([FLYING_WEIGHT if kind.flies else 1 for kind in DISTRACTORS.values()])
    for name in rng.choice(list(DISTRACTORS), scene.distractors, p=weights / weights.sum()):
        kind, distance = DISTRACTORS[name], farthest * rng.uniform(2, 3)
        mesh, centre = kind.random_mesh(rng), eye + distance * shot.ray_to(rng.uniform(-0.9, 0.9, 2))
        length = (
            distance * log_uniform(rng, *kind.apparent_size) / shot.camera.fx / np.linalg.norm(mesh.sides)
        )
        if scene.staging == "poses":
            wander = Wave.random(rng, np.full(3, 0.15 * distance), 1.5)
            motion = posed(rng, centre, wander, 0.4 if kind.flies else 0.03)
        else:
            motion = _straight(rng, centre, kind.flies * distance * rng.uniform(0.02, 0.1), scene.seconds / 2)
        shot.props.append(Actor(mesh, float(length), motion))


def _straight(rng: np.random.Generator, centre: np.ndarray, speed: float, middle: float) -> Motion:
    attitude = turned(rng.uniform(0, 2 * np.pi))
    return lambda times: pose_from_rotation(
        centre + np.outer(times - middle, speed * attitude[:, 0]), np.tile(attitude, (len(times), 1, 1))
    )
