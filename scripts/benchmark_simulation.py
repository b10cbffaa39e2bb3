"""Processor time of a simulated frame in each scene, against writing the same frames as H.264.

python scripts/benchmark_simulation.py [FRAMES]
"""

import sys
import tempfile
import time
from pathlib import Path

import cv2

from bbtrain.commands.config import verb_settings
from bbtrain.commands.request import options
from bbtrain.formats.frames import open_frames
from bbtrain.formats.h264 import write_h264
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.simulate import simulate

ENCODED_FRAMES = 100


def measure(name: str, frames: int, folder: Path) -> tuple[float, float]:
    """Seconds a frame: to simulate and save it, and to encode it alone."""
    settings = verb_settings("simulate", scene=name, out="-").scene
    count = max(1, round(frames / Scene.of(settings).frames))
    scene = Scene.of(settings | {"train": count, "val": 0, "test": 0})
    began = time.process_time()
    first = simulate(scene, folder / name, workers=1)[0]
    simulating = (time.process_time() - began) / (count * scene.frames)

    stored = zip(
        open_frames(first / ("video.mp4" if scene.video else "frames")), range(ENCODED_FRAMES), strict=False
    )
    images = [frame.image for frame, _ in stored if frame.image is not None]
    began = time.process_time()
    write_h264(folder / "peer.mp4", images, scene.fps)
    return simulating, (time.process_time() - began) / len(images)


if __name__ == "__main__":
    cv2.setNumThreads(1)
    print("| scene | ms a frame | libx264 veryfast alone, ms | ratio |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as scratch:
        for scene_name in options("scene"):
            own, peer = measure(scene_name, int(sys.argv[1]) if sys.argv[1:] else 1800, Path(scratch))
            print(f"| {scene_name} | {1e3 * own:.1f} | {1e3 * peer:.1f} | {own / peer:.2f} |", flush=True)
