"""Film a real log's flight in simulation, and follow docs/how-to/outdoors.md with that video.

The log is the simulated drone's true path, so the camera is also found from copies that drift as GPS does.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from bbtrain.commands.main import run_command
from bbtrain.formats.calibrations import read_camera, read_mount
from bbtrain.formats.frames import background_files
from bbtrain.formats.h264 import write_h264
from bbtrain.formats.pose_logs.reader import read_trajectory, write_tum
from bbtrain.runtime.geometry.camera import FieldOfView
from bbtrain.runtime.geometry.rigid import pose_from_rotation
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.simulation.backdrop import Backdrops
from bbtrain.simulation.disturbances import in_wind, wandering
from bbtrain.simulation.layout import Layout, SceneObject
from bbtrain.simulation.motion import LEVEL_FROM_CAMERA, from_angles
from bbtrain.simulation.renderer import render
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.vehicles import VEHICLES

CAMERA = FieldOfView.of(64).resized(1280, 720)
STATED_FOV, FPS, LENGTH, WIND = 70, 15, 0.7, 5.0
DRIFTS, DRIFT_SECONDS = (0.05, 0.3), 30.0  # Metres on each axis.


def film(
    log: Trajectory, seed: int, backgrounds: Path | None, video: Path
) -> tuple[np.ndarray, float, float]:
    """From a tripod on a random side of the flight. Returns its pose, the clock offset and the range."""
    rng = np.random.default_rng(seed)
    offset, seconds = log.times[0] + rng.uniform(6, 9), float(np.ptp(log.times)) - 15
    motion = in_wind(rng, lambda times: log.at(times + offset), WIND, seconds)
    times, yaw = np.arange(int(seconds * FPS)) / FPS, rng.uniform(0, 2 * np.pi)
    path = motion(times)[:, :3, 3]
    middle = (path.min(axis=0) + path.max(axis=0)) / 2
    distance = 1.7 * np.linalg.norm(path - middle, axis=1).max()
    eye = (middle - distance * from_angles(yaw)[:, 0]) * [1, 1, 0] + [0, 0, 1.5]
    pose = pose_from_rotation(eye, from_angles(yaw, *rng.normal([0.1, 0], 0.03)) @ LEVEL_FROM_CAMERA)
    layout = Layout(CAMERA, lambda times: np.tile(pose, (len(times), 1, 1)), True, times)
    layout.add(SceneObject(VEHICLES["drone"].random_mesh(rng), LENGTH, motion))
    backdrops = Backdrops(background_files(backgrounds) if backgrounds else [], (seed, 0))
    scene = Scene(width=CAMERA.size[0], height=CAMERA.size[1], fps=FPS, seconds=seconds)
    write_h264(video, (frame.image for frame in render(rng, layout, scene, backdrops)), FPS, quick=True)
    return pose, offset, float(np.median(np.linalg.norm(path - eye, axis=1)))


def bbtrain(verb: str, **keys: object) -> bool:
    return not run_command([verb, *(f"{key}={value}" for key, value in keys.items())])


def calibrated(out: Path, truth: tuple[np.ndarray, float, float], **keys: object) -> str:
    if not bbtrain("calibrate", **keys, out=out):
        return "refused"
    (pose, offset, distance), found = truth, read_mount(out / "calibration.yaml")
    degrees = np.degrees(Rotation.from_matrix(pose[:3, :3].T @ found.pose[:3, :3]).magnitude())
    metres = np.linalg.norm((found.pose - pose)[:3, 3])
    return (
        f"{degrees:.2f} degrees, {metres / distance:.2%} of {distance:.0f} m, "
        f"{1000 * abs(found.clock_offset - offset):.0f} ms, "
        f"focal length {read_camera(out / 'camera.yaml').fx / CAMERA.fx - 1:+.1%}"
    )


def measure(arguments: argparse.Namespace, seed: int) -> list[str]:
    out, log = arguments.out / f"seed{seed}", read_trajectory(arguments.log)
    out.mkdir(parents=True, exist_ok=True)
    truth = film(log, seed, arguments.backgrounds, out / "flight.mp4")
    lens = {"fov": STATED_FOV}
    bbtrain(
        "track", model=arguments.bundle, source=out / "flight.mp4", **lens, image_size=1280, out=out / "seen"
    )
    keys = {"detections": out / "seen/detections.csv", **lens, "find_focal": True}
    lines = [f"seed {seed}, the log: {calibrated(out / 'tripod', truth, poses=arguments.log, **keys)}"]
    for metres in DRIFTS:
        drift = metres * wandering(np.random.default_rng(seed), len(log), 3, DRIFT_SECONDS / log.step)
        write_tum(out / "drifting.txt", Trajectory.from_positions(log.times, log.positions + drift))
        result = calibrated(out / f"tripod_{metres}", truth, poses=out / "drifting.txt", **keys)
        lines.append(f"seed {seed}, drifting by {metres} m: {result}")
    mount = {"mount": out / "tripod/calibration.yaml"}
    seen = {"detections": keys["detections"], "camera": out / "tripod/camera.yaml", "motion": "multicopter"}
    if bbtrain("estimate", **seen, **mount, size=LENGTH, size_spread=0.05, out=out / "tracked"):
        bbtrain(
            "score",
            tracks=out / "tracked/tracks.csv",
            truth=arguments.log,
            **mount,
            size=LENGTH,
            out=out / "scored",
        )
        figures = json.loads((out / "scored/metrics.json").read_text())
        lines.append(
            "seed {}, scored: NIDE {nide:.1%}, position {position_rmse_m:.2f} m".format(seed, **figures)
        )
    return lines


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("log", "bundle", "out", "--backgrounds"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    given = parser.parse_args()
    print("\n".join(line for lines in [measure(given, seed) for seed in given.seeds] for line in lines))
