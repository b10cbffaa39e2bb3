"""A bundle's speed, accuracy and memory on simulated drones, beside stock YOLO11n-pose in the same run.

Run it on two otherwise idle cores (`taskset -c 0,1` on a larger machine), with a model trained on simulated
drones. The peer has random weights: they cost the same time, but leave it no detections to sort out.
"""

import argparse
import io
import logging
import os
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from measuring import milliseconds, stock_yolo

from bbtrain.commands.main import run_command
from bbtrain.datasets.dataset import Dataset, Sequence
from bbtrain.evaluation.identity import FrameOverlaps, identity_figures
from bbtrain.evaluation.matching import label_overlaps
from bbtrain.evaluation.tracking import score_tracking
from bbtrain.formats.h264 import H264Writer
from bbtrain.formats.own_tables import read_tracks
from bbtrain.formats.text_file import read_yaml
from bbtrain.runtime.geometry.cuboid import bounding_boxes
from bbtrain.runtime.geometry.rigid import quaternion_of
from bbtrain.runtime.io.frames import Frame, FrameSource, Video, Wanted
from bbtrain.runtime.io.overlay import Mp4Writer
from bbtrain.runtime.tracking.bundle import load_bundle
from bbtrain.runtime.tracking.drawing import OVERLAY, Overlay
from bbtrain.runtime.tracking.engine import Engine, Graph
from bbtrain.runtime.tracking.pipeline import track_source
from bbtrain.runtime.tracking.tracker import Tracker, TrackerSettings

FOUR_PACKAGES = ("numpy", "opencv-python-headless", "onnxruntime", "pyyaml")
UNHURRIED = TrackerSettings(refine_rate=1000, max_crops=1000)
FPS = 60
PARTS = ("speed", "overlay", "accuracy", "crossing", "memory", "fresh")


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


def speed(
    engine: Engine,
    yolo: Callable[[np.ndarray], object],
    sequence: Sequence,
    repeats: int,
    settings: TrackerSettings,
) -> None:
    """Frames are decoded beforehand, for both. The two take turns, so a busy moment costs them alike."""
    images = [sequence.read_image(frame) for frame in range(len(sequence))]
    clocks: dict[str, list[float]] = {}
    ours, theirs, tracks = [], [], []
    yolo(images[0])
    for _ in range(repeats):
        theirs.append([milliseconds(yolo, image) for image in images[::5]])
        time.sleep(0.5)  # The peer's threads spin for a while.
        tracker = Tracker(with_clocks(engine, clocks), sequence.camera, settings)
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
        f"    latency: median {np.median(ours):.1f} ms, 99th percentile {np.percentile(ours, 99):.1f} ms, "
        f"which is {np.percentile(ours, 99) / np.mean(theirs):.2f} of the peer's frame"
    )
    shares = {name: np.sum(times) / np.size(ours) for name, times in clocks.items()}
    shares["the rest"] = np.mean(ours) - sum(shares.values())
    print("    a frame's mean:", ", ".join(f"{name} {share:.2f} ms" for name, share in shares.items()))


def overlay(engine: Engine, sequence: Sequence, video: Path, out: Path) -> None:
    def seconds(writer: type | None) -> float:
        tracker = Tracker(engine, sequence.camera)
        recorders = {OVERLAY: partial(Overlay, fps=FPS, tracker=tracker, video=writer)} if writer else {}
        return track_source(tracker, Video(video), Loop(sequence, 0).pose, out, recorders).seconds

    for writer in (H264Writer, Mp4Writer):
        ratios = [seconds(writer) / seconds(None) for _ in range(3)]
        print(f"  {writer.__name__}: {np.mean(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")


def accuracy(bundle: Path, sequences: list[Sequence]) -> None:
    def errors(int8: bool, settings: TrackerSettings) -> np.ndarray:
        scores = score_tracking(load_bundle(bundle, "cpu", int8=int8), sequences, settings, progress=True)
        return np.array([each.nide(scores.estimators[0]).mean() for each in scores.objects])

    exact = errors(False, UNHURRIED)
    print(f"  {len(exact)} drones in float32, refined on every frame: {exact.mean():.3f}", flush=True)
    # With three crops, five drones take turns as twenty do by default.
    for name, settings in {
        "as deployed": TrackerSettings(),
        "taking turns": TrackerSettings(max_crops=3),
    }.items():
        change = errors(True, settings) / exact.mean() - exact / exact.mean()
        standard_error = change.std() / (len(change) - 1) ** 0.5
        print(
            f"  {name}: {change.mean():+.1%} of that, with a standard error of {standard_error:.1%}",
            flush=True,
        )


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
    """The peer is given the tracker's own detections, and both are scored on the frames of those alone."""
    summary = score_tracking(engine, sequences, progress=True).summary()
    print(
        f"  {summary['tracks']} drones in {summary['frames']} frames: {summary['identity_switches']} "
        f"identity switches, {summary['missed_share']:.1%} of labels missed, "
        f"{summary['false_detections']} false detections"
    )
    both = zip(*(linked_twice(engine, sequence) for sequence in sequences), strict=True)
    for name, overlaps in zip(("bbtrain", "ByteTrack"), both, strict=True):
        print(
            f"  {name}:", ", ".join(f"{key} {value:.3f}" for key, value in identity_figures(overlaps).items())
        )


def linked_twice(engine: Engine, sequence: Sequence) -> tuple[list[FrameOverlaps], list[FrameOverlaps]]:
    """By the tracker, and by Ultralytics' ByteTrack with its default thresholds and as long a memory."""
    from ultralytics.engine.results import Boxes
    from ultralytics.trackers.byte_tracker import BYTETracker
    from ultralytics.utils import ROOT

    tracker, defaults = Tracker(engine, sequence.camera), read_yaml(ROOT / "cfg/trackers/bytetrack.yaml")
    frames = round(tracker.settings.coast / np.diff(sequence.times).mean())
    peer, ours, theirs = BYTETracker(argparse.Namespace(**defaults | {"track_buffer": frames})), [], []
    for frame, moment in enumerate(sequence.times):
        image, labels = sequence.read_image(frame), sequence.labels_in(frame)
        tracker.update(image, moment, sequence.world_from_camera[frame])
        seen = [track for track in tracker.tracks if track.detection]
        corners = np.reshape([track.corners for track in seen], (-1, 8, 2))
        overlaps, scores = (
            label_overlaps(labels.corners, corners, image.shape),
            [t.detection.score for t in seen],
        )
        rows = [row for row, track in enumerate(seen) if track.confirmed]
        ours.append(FrameOverlaps(labels.track, np.array([seen[row].id for row in rows]), overlaps[:, rows]))
        boxes = np.c_[bounding_boxes(corners), scores, np.zeros(len(seen))]
        linked = peer.update(Boxes(boxes, image.shape[:2])).reshape(-1, 8).astype(int)
        theirs.append(FrameOverlaps(labels.track, linked[:, 4], overlaps[:, linked[:, 7]]))
    return ours, theirs


def run_parts(options: argparse.Namespace, scratch: Path) -> None:
    def film(targets: int) -> Sequence:
        frames = {"seconds": options.seconds / 3, "fps": FPS, "width": 1280, "height": 720}
        return simulated(
            options, f"targets_{targets}", "drones", targets=targets, test=1, dropouts=0, **frames
        )[0]

    def scene(name: str) -> list[Sequence]:
        return simulated(options, name, name, test=options.recordings, seconds=options.seconds)

    bundle = scratch / "bundle"
    bbtrain("export", model=options.model, data=options.data, min_score=options.min_score, out=bundle)
    engine = load_bundle(bundle, device="cpu")
    if "speed" in options.parts:
        films, yolo = [film(targets) for targets in options.targets], stock_yolo(scratch, onnx=True)
        print(f"From a 1280x720 frame to metric state, {FPS} frames a second of video, against YOLO11n-pose")
        for sequence in films:
            speed(engine, yolo, sequence, options.repeats, TrackerSettings())
        print("With every track refined in every frame")
        for sequence in films:
            speed(engine, yolo, sequence, options.repeats, UNHURRIED)
    if "overlay" in options.parts:
        print("The time of a whole run, from the video file on, over that without an overlay")
        overlay(engine, film(1), next((options.work / "targets_1").glob("*/video.mp4")), scratch / "drawn")
    if "accuracy" in options.parts:
        print("NIDE of five drones at a time, the mean from half and from twice the true length")
        crowds = {"targets": 5, "test": options.recordings, "seconds": options.seconds, "fps": FPS}
        accuracy(bundle, simulated(options, "crowds", "drones", **crowds))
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
    parser.add_argument("--data", help="as for bbtrain export, like the next")
    parser.add_argument("--min-score", type=float)
    parser.add_argument("--work", type=Path, help="keep the simulated recordings here, and use those it has")
    parser.add_argument("--backgrounds", type=Path, help="photographs, as for bbtrain simulate")
    parser.add_argument("--flights", type=Path, help="real flights, as for bbtrain simulate")
    parser.add_argument("--seed", type=int, default=2000, help="not one that the model was trained on")
    parser.add_argument(
        "--seconds", type=float, default=15, help="of the recordings scored; a third is timed"
    )
    parser.add_argument("--recordings", type=int, default=4, help="for NIDE, and again for crossings")
    parser.add_argument("--targets", type=int, nargs="+", default=[1, 5, 20], help="drones in a timed film")
    parser.add_argument("--repeats", type=int, default=3, help="of each timing")
    parser.add_argument("--frames", type=int, default=50_000, help="for the memory figure")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    os.environ.update(YOLO_OFFLINE="true", YOLO_AUTOINSTALL="false")
    with tempfile.TemporaryDirectory() as name:
        options.work = options.work or Path(name)
        run_parts(options, Path(name))


if __name__ == "__main__":
    main()
