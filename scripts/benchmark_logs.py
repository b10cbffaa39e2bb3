"""Time the reading of a long Motive log with five bodies, against pandas parsing the same file."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bbtrain.formats.pose_logs.reader import read_pose_log

RATE, BODIES, HEADER_LINES = 200, 5, 7


def write_log(path: Path, frames: int) -> None:
    """Random poses; one body is lost, as blank cells, for a twentieth of each second."""
    rng = np.random.default_rng(0)
    quaternions = rng.normal(size=(RATE, BODIES, 4))
    quaternions /= np.linalg.norm(quaternions, axis=-1, keepdims=True)
    poses = np.concatenate([quaternions, rng.uniform(-3000, 3000, (RATE, BODIES, 3))], axis=-1)
    poses[: RATE // 20, 2] = np.nan
    second = [",".join(f"{value:.6f}" for value in row.ravel()).replace("nan", "") for row in poses]
    with path.open("w", newline="\r\n") as file:
        file.write("Format Version,1.23,Rotation Type,Quaternion,Length Units,Millimeters\n\n")
        file.write(",Type" + ",Rigid Body" * 7 * BODIES + "\n")
        for label in ("Name", "ID"):
            file.write(f",{label}" + "".join(f",body{i}" * 7 for i in range(BODIES)) + "\n")
        file.write("," + (",Rotation" * 4 + ",Position" * 3) * BODIES + "\n")
        file.write("Frame,Time (Seconds)" + ",X,Y,Z,W,X,Y,Z" * BODIES + "\n")
        file.writelines(f"{k},{k / RATE:.6f},{second[k % RATE]}\n" for k in range(frames))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60, help="length of the log")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    frames = round(arguments.minutes * 60 * RATE)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "take.csv")
        write_log(path, frames)
        ours, peer = [], []
        for _ in range(arguments.repeats):
            start = time.perf_counter()
            samples = sum(map(len, read_pose_log(path).values()))
            ours.append(time.perf_counter() - start)
            start = time.perf_counter()
            pd.read_csv(path, skiprows=HEADER_LINES, header=None)
            peer.append(time.perf_counter() - start)
        print(f"{frames:,} frames, {samples:,} poses, {path.stat().st_size / 1e6:.0f} MB")
    for name, seconds in (("bbtrain", ours), ("pandas.read_csv", peer)):
        print(f"{name}: median {np.median(seconds):.2f} s ({min(seconds):.2f} to {max(seconds):.2f})")
    print(f"bbtrain takes {np.median(ours) / np.median(peer):.2f} times as long")


if __name__ == "__main__":
    main()
