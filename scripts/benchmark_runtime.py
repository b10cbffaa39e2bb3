"""A bundle's speed, accuracy and memory on simulated drones, beside stock YOLO11n-pose in the same run.

Run it on two otherwise idle cores (`taskset -c 0,1` on a larger machine), with a model trained on simulated
drones. The peer has random weights: they cost the same time, but leave it no detections to sort out.
"""

import argparse
import io
import logging
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from measuring import milliseconds, stock_yolo

from bbtrain.commands.main import run_command
from bbtrain.datasets.dataset import Dataset, Sequence
from bbtrain.detectors.model import load_model
from bbtrain.evaluation.tracking import score_tracking
from bbtrain.filters.registry import build_estimator
from bbtrain.formats.own_tables import read_tracks
from bbtrain.inference.engine import torch_engine
from bbtrain.runtime.geometry.rigid import quaternion_of
from bbtrain.runtime.io.frames import Frame, FrameSource, Wanted
from bbtrain.runtime.tracking.bundle import load_bundle, read_manifest
from bbtrain.runtime.tracking.engine import Engine, Graph
from bbtrain.runtime.tracking.pipeline import track_source
from bbtrain.runtime.tracking.tracker import Tracker, TrackerSettings

FOUR_PACKAGES = ("numpy", "opencv-python-headless", "onnxruntime", "pyyaml")
TARGET_COUNTS = (1, 5, 20)
FPS = 60
PARTS = ("speed", "accuracy", "crossing", "memory", "fresh")


def bbtrain(verb: str, **keys: object) -> None:
    print(f"bbtrain {verb} out={keys['out']}", file=sys.stderr)
    with redirect_stdout(io.StringIO()):
        code = run_command([verb, *(f"{key}={value}" for key, value in keys.items() if value is not None)])
    if code:
        sys.exit(f"bbtrain {verb} failed")


def simulated(options: argparse.Namespace, name: str, scene: str, **settings: object) -> list[Sequence]:
    """The labelled test sequences of a scene, which is simulated unless the work folder has it."""
    recordings, dataset = options.work / name, options.work / f"{name}_dataset"
    if not recordings.exists():
        keys = {f"scene.{key}": value for key, value in {"train": 0, "val": 0, **settings}.items()}
        sources = {"backgrounds": options.backgrounds, "flights": options.flights}
        bbtrain("simulate", scene=scene, **keys, **sources, seed=options.seed, out=recordings)
    if not dataset.exists():
        bbtrain("label", recording=recordings, out=dataset)
    return Dataset.open(dataset).split("test")


def with_clocks(engine: Engine, clocks: dict[str, list[float]]) -> Engine:
    def clocked(name: str, graph: Graph) -> Graph:
        def run(*arrays: np.ndarray) -> list[np.ndarray]:
            start = time.perf_counter()
            outputs = list(graph(*arrays))
            clocks.setdefault(name.partition("_")[0], []).append(1000 * (time.perf_counter() - start))
            return outputs

        return run

    return replace(engine, graphs={name: clocked(name, graph) for name, graph in engine.graphs.items()})


def speed(engine: Engine, yolo: Callable[[np.ndarray], object], sequence: Sequence, repeats: int) -> None:
    """Frames are decoded beforehand, for both. The two take turns, so a busy moment costs them alike."""
    images = [sequence.read_image(frame) for frame in range(len(sequence))]
    clocks: dict[str, list[float]] = {}
    ours, theirs, tracks = [], [], []
    yolo(images[0])
    for _ in range(repeats):
        theirs.append([milliseconds(yolo, image) for image in images[::5]])
        time.sleep(0.5)  # The peer's threads spin for a while.
        tracker = Tracker(with_clocks(engine, clocks), sequence.camera)
        ours.append([])
        for frame in zip(images, sequence.times, sequence.world_from_camera, strict=True):
            ours[-1].append(milliseconds(tracker.update, *frame))
            tracks.append(sum(track.confirmed for track in tracker.tracks))
    if "step" not in clocks:
        sys.exit(f"The model tracks nothing in {sequence.name}; give one trained on simulated drones.")
    ratios = np.mean(theirs, axis=1) / np.mean(ours, axis=1)
    print(
        f"  {len(sequence.labels) / len(sequence):.1f} targets labelled, {np.mean(tracks):.1f} tracked: "
        f"{1000 / np.mean(ours):.0f} fps against {1000 / np.mean(theirs):.1f}, "
        f"{ratios.mean():.2f} times ({ratios.min():.2f} to {ratios.max():.2f})\n"
        f"    latency: median {np.median(ours):.1f} ms, 99th percentile {np.percentile(ours, 99):.1f} ms; "
        f"the peer's {np.median(theirs):.1f} and {np.percentile(theirs, 99):.1f} ms\n"
        f"    one estimator step: {np.mean(clocks['step']):.2f} ms, "
        f"1/{np.mean(theirs) / np.mean(clocks['step']):.0f} of the peer's frame"
    )
    shares = {name: np.sum(times) / np.size(ours) for name, times in clocks.items()}
    shares["the rest"] = np.mean(ours) - sum(shares.values())
    print("    a frame's mean:", ", ".join(f"{name} {share:.2f} ms" for name, share in shares.items()))


def accuracy(engine: Engine, model: Path, bundle: Path, sequences: list[Sequence]) -> None:
    estimator = read_manifest(bundle)["estimator"]
    reference = torch_engine(
        load_model(model).detector,
        lambda motion: build_estimator(estimator["name"], motion, **estimator["noise"][motion]),
    )
    every_frame = TrackerSettings(find_interval=0)
    theirs = score_tracking(reference, sequences, every_frame, progress=True).nide()
    print(f"  torch, finder on every frame: {theirs:.4f}")
    for name, settings in {"finder on every frame": every_frame, "as it is deployed": None}.items():
        ours = score_tracking(engine, sequences, settings, progress=True).nide()
        print(f"  bundle, {name}: {ours:.4f}, {ours / theirs - 1:+.1%}")


class Loop(FrameSource):
    """A sequence again and again on one clock, noting the resident memory. Tracks end at each new start."""

    def __init__(self, sequence: Sequence, count: int) -> None:
        super().__init__(sequence.folder, count)
        self.sequence = sequence
        self.megabytes: list[float] = []

    def pose(self, time: float) -> np.ndarray:
        return self.sequence.world_from_camera[round(time * FPS) % len(self.sequence)]

    def _read(self, wanted: Wanted) -> Iterator[Frame]:
        images = [self.sequence.read_image(frame) for frame in range(len(self.sequence))]
        for index in range(self.count):
            if (index + 1) % (self.count // 10) == 0:
                self.megabytes.append(psutil.Process().memory_info().rss / 1e6)
            yield Frame(index, f"{index}.jpg", index / FPS, images[index % len(images)].copy())


def memory(engine: Engine, sequence: Sequence, frames: int, out: Path) -> None:
    loop = Loop(sequence, frames)
    outcome = track_source(Tracker(engine, sequence.camera), loop, loop.pose, out)
    growth = np.array(loop.megabytes) - loop.megabytes[0]
    print(f"  {outcome}\n  growth in MB, at each tenth of the run: {' '.join(f'{mb:.1f}' for mb in growth)}")


def fresh_environment(bundle: Path, sequence: Sequence, video: Path, folder: Path) -> None:
    venv.create(folder / "venv", with_pip=True)
    python = folder / "venv/bin/python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", *FOUR_PACKAGES], check=True)
    poses = sequence.world_from_camera
    np.savetxt(folder / "poses.tum", np.c_[sequence.times, poses[:, :3, 3], quaternion_of(poses)])
    keys = {"source": video, "camera": sequence.folder / "camera.yaml", "poses": folder / "poses.tum"}
    words = [f"{key}={value}" for key, value in (keys | {"out": folder / "tracked"}).items()]
    subprocess.run([python, "-E", bundle / "track.py", *words], check=True)
    rows = len(read_tracks(folder / "tracked/tracks.csv"))
    print(f"  {rows} rows, for {len(sequence.labels)} labels")


def crossing(engine: Engine, sequences: list[Sequence]) -> None:
    summary = score_tracking(engine, sequences, progress=True).summary()
    print(
        f"  {summary['tracks']} drones in {summary['frames']} frames: {summary['identity_switches']} "
        f"identity switches, {summary['missed_share']:.1%} of labels missed, "
        f"{summary['false_detections']} false detections"
    )


def run_parts(options: argparse.Namespace, scratch: Path) -> None:
    def film(targets: int) -> Sequence:
        frames = {"seconds": options.seconds / 3, "fps": FPS, "width": 1280, "height": 720}
        return simulated(
            options, f"targets_{targets}", "drones", targets=targets, test=1, dropouts=0, **frames
        )[0]

    def scene(name: str) -> list[Sequence]:
        return simulated(options, name, name, test=options.recordings, seconds=options.seconds)

    bundle = scratch / "bundle"
    bbtrain("export", model=options.model, out=bundle)
    engine = load_bundle(bundle, device="cpu")
    if "speed" in options.parts:
        films, yolo = [film(targets) for targets in TARGET_COUNTS], stock_yolo(scratch, onnx=True)
        print(f"From a 1280x720 frame to metric state, {FPS} frames a second of video, against YOLO11n-pose")
        for sequence in films:
            speed(engine, yolo, sequence, options.repeats)
    if "accuracy" in options.parts:
        print("NIDE, the mean from half and from twice the true length")
        accuracy(engine, options.model, bundle, scene("drones"))
    if "crossing" in options.parts:
        print("Three drones crossing, with occlusions")
        crossing(engine, scene("crossing"))
    if "memory" in options.parts:
        print("Memory, with both tables written")
        memory(engine, film(1), options.frames, scratch / "long")
    if "fresh" in options.parts:
        print(f"In a new environment with {', '.join(FOUR_PACKAGES)}", flush=True)
        fresh_environment(bundle, film(1), next((options.work / "targets_1").glob("*/video.mp4")), scratch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a run folder or a checkpoint")
    parser.add_argument(
        "--parts", nargs="+", choices=PARTS, default=PARTS[:-1], help="fresh needs pip online"
    )
    parser.add_argument("--work", type=Path, help="keep the simulated recordings here, and use those it has")
    parser.add_argument("--backgrounds", type=Path, help="photographs, as for bbtrain simulate")
    parser.add_argument("--flights", type=Path, help="real flights, as for bbtrain simulate")
    parser.add_argument("--seed", type=int, default=2000, help="not one that the model was trained on")
    parser.add_argument(
        "--seconds", type=float, default=15, help="of the recordings scored; a third is timed"
    )
    parser.add_argument("--recordings", type=int, default=4, help="for NIDE, and again for crossings")
    parser.add_argument("--repeats", type=int, default=3, help="of each timing")
    parser.add_argument("--frames", type=int, default=50_000, help="for the memory figure")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        options.work = options.work or Path(name)
        run_parts(options, Path(name))


if __name__ == "__main__":
    main()
