"""Time and memory to open a large dataset with all its labels, against pandas parsing the same tables."""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.writer import DatasetWriter
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.io.cuboid_table import Cuboids


def write_dataset(folder: Path, frames: int, sequences: int, objects: int) -> None:
    """The images are empty files, since opening a dataset reads none."""
    rng = np.random.default_rng(0)
    writer = DatasetWriter(folder)
    writer.add_class(ObjectClass("quad"))
    for number in range(sequences):
        labels = Cuboids.of(
            rng.uniform(0, 720, (objects, 8, 2)),
            classes="quad",
            track=np.arange(objects),
            sides=rng.uniform(0.1, 1, (objects, 3)),
            position=rng.normal(size=(objects, 3)),
            quaternion=np.array([1, 2, 3, 4]) / 30**0.5,
        )
        with writer.sequence(f"flight{number}", Camera(1280, 720, 900, 900, 640, 360)) as sequence:
            for k in range(frames // sequences):
                sequence.add_frame(f"{k:06d}.jpg", b"", k / 30, np.eye(4), labels)
    writer.finish()


def open_with_bbtrain(folder: Path) -> object:
    return [(sequence, sequence.labels, sequence.camera) for sequence in Dataset.open(folder).split("train")]


def open_with_pandas(folder: Path) -> object:
    return [pd.read_csv(path) for path in folder.glob("*/*.csv")]


def measure(reader: Callable[[Path], object], folder: Path, repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        reader(folder)
        seconds.append(time.perf_counter() - start)
    tracemalloc.start()
    opened = reader(folder)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del opened
    print(
        f"{reader.__name__}: median {np.median(seconds):.2f} s ({min(seconds):.2f} to {max(seconds):.2f}), "
        f"holds {held / 1e6:.0f} MB, peak {peak / 1e6:.0f} MB"
    )
    return float(np.median(seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100_000)
    parser.add_argument("--sequences", type=int, default=20)
    parser.add_argument("--objects", type=int, default=2, help="labels in each frame")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_dataset(folder, arguments.frames, arguments.sequences, arguments.objects)
        print(f"{arguments.frames:,} frames, {arguments.frames * arguments.objects:,} labels")
        ours, peer = (
            measure(reader, folder, arguments.repeats) for reader in (open_with_bbtrain, open_with_pandas)
        )
    print(f"bbtrain takes {ours / peer:.2f} times as long")


if __name__ == "__main__":
    main()
