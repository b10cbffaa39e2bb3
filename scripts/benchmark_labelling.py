"""Speed and memory of `bbtrain label` on 1280x720 video at 60 frames a second.

Usage: python scripts/benchmark_labelling.py [--frames 1000 10000]

The peer only decodes the same video and writes its frames as JPEG. Each run is a process of its own, timed
with its start-up. The scratch folder (TMPDIR) needs about 0.3 GB for each 1,000 frames.
"""

import argparse
import shutil
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np
from measuring import BBTRAIN, measure
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from bbtrain.datasets.writer import JPEG_QUALITY
from bbtrain.formats.calibrations import write_camera_info
from bbtrain.formats.pose_logs.reader import write_tum
from bbtrain.formats.text_file import write_yaml
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import cuboid_corners
from bbtrain.runtime.geometry.rigid import invert, pose_from, pose_to_mapping
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.camera_path import LEVEL_ALONG_X
from bbtrain.runtime.io.overlay import Mp4Writer

FPS, SIDES = 60, np.array([0.32, 0.25, 0.1])
CAMERA = Camera(1280, 720, 900.0, 900.0, 640.0, 360.0, "radtan", (-0.2, 0.05, 0.0, 0.0))
PEER = f"""
import os, sys, cv2
video, index = cv2.VideoCapture(sys.argv[1]), 0
os.mkdir(sys.argv[2])
while (image := video.read()[1]) is not None:
    cv2.imwrite(f"{{sys.argv[2]}}/{{index}}.jpg", image, [cv2.IMWRITE_JPEG_QUALITY, {JPEG_QUALITY}])
    index += 1
"""


def flight(times: np.ndarray) -> np.ndarray:
    waves = np.sin(times[:, None] * [0.7, 1.13, 1.71]) + np.sin(times[:, None] * [1.9, 0.31, 0.53])
    return pose_from([3, 0, 0] + 0.3 * waves, Rotation.from_rotvec(0.2 * waves).as_quat())


def write_recording(folder: Path, frames: int) -> None:
    blotches = np.random.default_rng(0).integers(0, 256, (90, 160, 3), np.uint8)
    room = cv2.resize(blotches, CAMERA.size, interpolation=cv2.INTER_CUBIC)
    corners = CAMERA.project(cuboid_corners(invert(LEVEL_ALONG_X) @ flight(np.arange(frames) / FPS), SIDES))
    with closing(Mp4Writer(folder / "video.mp4", FPS)) as video:
        for outline in tqdm(corners.round().astype(np.int32), "Filming", leave=False, disable=None):
            video.write(cv2.fillConvexPoly(room.copy(), cv2.convexHull(outline), (20, 20, 20)))
    log_times = np.arange(-1, frames / FPS + 1, 1 / 200)
    write_tum(folder / "box.txt", Trajectory.from_poses(log_times, flight(log_times)))
    write_camera_info(folder / "camera.yaml", CAMERA)
    camera = {"calibration": "camera.yaml", "pose": pose_to_mapping(LEVEL_ALONG_X)}
    target = {"class": "box", "body": {"file": "box.txt"}, "size": SIDES}
    write_yaml(folder / "recording.yaml", {"frames": "video.mp4", "camera": camera, "targets": [target]})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--frames", type=int, nargs="+", default=[1000, 10000])
    lengths = parser.parse_args().frames
    print("| Frames | Frames a second | Times playback | Time against the peer | Peak memory (MB) |")
    print("| --- | --- | --- | --- | --- |")
    for frames in lengths:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            write_recording(folder, frames)
            peer, _ = measure(PEER, folder / "video.mp4", folder / "peer")
            shutil.rmtree(folder / "peer")
            seconds, megabytes = measure(
                BBTRAIN, "label", f"recording={folder / 'recording.yaml'}", f"out={folder / 'out'}"
            )
            if len(next(folder.glob("out/*/labels.csv")).read_text().splitlines()) != frames + 1:
                sys.exit("Not every frame was labelled.")
        rate = frames / seconds
        print(
            f"| {frames} | {rate:.0f} | {rate / FPS:.2f} | {seconds / peer:.2f} | {megabytes:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
