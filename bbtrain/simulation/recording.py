"""Write the files that a lab would have (frames, a calibration and a mocap log), and the ground truth."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from bbtrain.formats.calibrations import write_camera_info
from bbtrain.formats.h264 import write_h264
from bbtrain.formats.own_tables import write_cuboids
from bbtrain.runtime.geometry.rigid import invert, pose_from_rotation, pose_to_mapping, quaternion_of
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.simulation.layout import Layout
from bbtrain.simulation.mocap import UP, with_mocap_noise, write_motive
from bbtrain.simulation.motion import LEVEL_FROM_CAMERA, time_grid
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.vehicles import VEHICLES

JPEG_QUALITY = 90


def write_frames(folder: Path, scene: Scene, images: Iterable[np.ndarray]) -> dict[str, Any]:
    """Returns the keys of the recording file that name them."""
    if scene.video:
        write_h264(folder / "video.mp4", images, scene.fps, quick=True)
        return {"frames": "video.mp4"}
    (folder / "frames").mkdir()
    for index, image in enumerate(images):
        encoded = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[1]
        (folder / "frames" / f"{index:06d}.jpg").write_bytes(encoded.tobytes())
    np.savetxt(folder / "timestamps.txt", np.arange(scene.frames) / scene.fps, fmt="%.6f")
    return {"frames": "frames", "timestamps": "timestamps.txt"}


def write_rig(rng: np.random.Generator, folder: Path, scene: Scene, layout: Layout) -> dict[str, Any]:
    """Write the calibration and the log. Returns the keys of the recording file that describe them."""
    write_camera_info(folder / "camera.yaml", layout.camera)
    times, offset = (
        time_grid(scene.seconds, scene.mocap_rate),
        round(rng.uniform(scene.clock_offset[0], scene.clock_offset[1]), 4),
    )
    bodies, targets = {}, []
    camera: dict[str, Any] = {"calibration": "camera.yaml"}
    if layout.still:
        camera["pose"] = pose_to_mapping(layout.world_from_camera[0])
    else:
        body_from_camera = _marker_offset(rng, 0.05) @ pose_from_rotation(np.zeros(3), LEVEL_FROM_CAMERA)
        bodies["rig"] = layout.motion(times) @ invert(body_from_camera)
        camera |= {"body": "rig", "pose": pose_to_mapping(body_from_camera)}
    kind = VEHICLES[scene.vehicle].object_class
    for track, target in enumerate(layout.targets):
        name, body_from_object = f"{scene.vehicle}{track}", _marker_offset(rng, 0.05 * target.length)
        bodies[name] = target.motion(times) @ invert(body_from_object)
        entry = {"class": kind.name, "body": name, "size": target.sides.tolist()}
        pose = pose_to_mapping(body_from_object)
        targets.append(entry | {"pose": pose, "symmetry": kind.symmetry, "motion": kind.motion})
    logged = {name: with_mocap_noise(rng, scene, times, poses) for name, poses in bodies.items()}
    if scene.pose_jitter and not layout.still:
        jitter = rng.normal(0, scene.pose_jitter, (len(times), 3))
        logged["rig"][:, :3, :3] @= Rotation.from_rotvec(jitter).as_matrix()
    write_motive(folder / "mocap.csv", times + offset, scene.mocap_rate, logged)
    return {
        "camera": camera,
        "mocap": {"file": "mocap.csv", "up": UP, "clock_offset": offset},
        "targets": targets,
    }


def write_truth(folder: Path, scene: Scene, layout: Layout, uncovered: np.ndarray) -> None:
    """A row per frame and target, in that order. `uncovered` [frames, targets] becomes the score."""
    poses = np.stack([layout.camera_from(target) for target in layout.targets], axis=1).reshape(-1, 4, 4)
    frames, targets = uncovered.shape
    truth = Cuboids.of(
        np.stack([layout.corners_of(target) for target in layout.targets], axis=1),
        t=layout.times.repeat(targets),
        track=np.tile(np.arange(targets), frames),
        classes=VEHICLES[scene.vehicle].object_class.name,
        score=uncovered.ravel(),
        sides=np.tile([target.sides for target in layout.targets], (frames, 1)),
        position=poses[:, :3, 3],
        quaternion=quaternion_of(poses),
    )
    write_cuboids(folder / "truth.csv", truth)


def _marker_offset(rng: np.random.Generator, reach: float) -> np.ndarray:
    """Markers never define exactly the frame of what they are stuck to."""
    rotation = Rotation.from_rotvec(rng.normal(0, [0.03, 0.03, 0.2])).as_matrix()
    return pose_from_rotation(rng.uniform(-reach, reach, 3), rotation)
