"""Unlabelled things behind the targets."""

import numpy as np

from bbtrain.runtime.geometry.rigid import pose_from_rotation
from bbtrain.simulation.distractors import DISTRACTORS
from bbtrain.simulation.layout import Layout, SceneObject
from bbtrain.simulation.motion import Motion, Wave, from_angles, log_uniform, turning_motion
from bbtrain.simulation.scene import Scene

FLYING_WEIGHT = 3  # Flying things are the hardest to tell from a drone.


def add_distractors(rng: np.random.Generator, scene: Scene, layout: Layout) -> None:
    """They stay beyond every target, since a motion-capture log would not know what they hide."""
    eye = layout.world_from_camera[len(layout.times) // 2, :3, 3]
    paths = [target.motion(layout.times)[:, :3, 3] for target in layout.targets]
    farthest = np.linalg.norm(np.array([*paths, layout.world_from_camera[:, :3, 3]]) - eye, axis=-1).max()
    weights = np.array([FLYING_WEIGHT if kind.flies else 1 for kind in DISTRACTORS.values()])
    for name in rng.choice(list(DISTRACTORS), scene.distractors, p=weights / weights.sum()):
        kind, distance = DISTRACTORS[name], farthest * rng.uniform(2, 3)
        mesh, centre = kind.random_mesh(rng), eye + distance * layout.ray_to(rng.uniform(-0.9, 0.9, 2))
        length = (
            distance * log_uniform(rng, *kind.apparent_size) / layout.camera.fx / np.linalg.norm(mesh.sides)
        )
        if scene.staging == "poses":
            wander = Wave.random(rng, np.full(3, 0.15 * distance), 1.5)
            motion = turning_motion(rng, centre, wander, 0.4 if kind.flies else 0.03)
        else:
            motion = _straight(rng, centre, kind.flies * distance * rng.uniform(0.02, 0.1), scene.seconds / 2)
        layout.untracked.append(SceneObject(mesh, float(length), motion))


def _straight(rng: np.random.Generator, centre: np.ndarray, speed: float, middle: float) -> Motion:
    attitude = from_angles(rng.uniform(0, 2 * np.pi))
    return lambda times: pose_from_rotation(
        centre + np.outer(times - middle, speed * attitude[:, 0]), np.tile(attitude, (len(times), 1, 1))
    )
