"""The estimators' speed beside filterpy and torch-kf, their stability, and how `estimate` scales.

The speed through torch.compile needs a C++ compiler.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch_kf
from filterpy.kalman import KalmanFilter
from measuring import BBTRAIN, measure
from tqdm import trange

from bbtrain.evaluation.scenario import Scenario, multicopter_attitude
from bbtrain.filters.interface import Measurement
from bbtrain.filters.registry import build_estimator
from bbtrain.formats.calibrations import write_camera_info
from bbtrain.formats.own_tables import write_cuboids
from bbtrain.formats.text_file import write_yaml
from bbtrain.inference.replay import filter_states, frames_of
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS
from bbtrain.runtime.geometry.rigid import pose_to_mapping
from bbtrain.runtime.io.camera_path import LEVEL_ALONG_X
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.training.clip_filter import ClipFilter
from bbtrain.training.depth_loss import depth_losses

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.synthetic import CAMERA, DetectorErrors, detect

LAP_FRAMES, DT, GUESS = 200, 1 / 30, 0.6


def lap(camera_radius: float) -> Scenario:
    """One closed lap of a drone, and two of the camera."""
    times = np.arange(LAP_FRAMES) * DT
    angle = 2 * np.pi * np.arange(LAP_FRAMES) / LAP_FRAMES
    position = np.c_[5 + np.cos(angle), np.sin(angle), np.full_like(angle, 0.3)]
    camera = camera_radius * np.c_[np.cos(2 * angle), np.sin(2 * angle), 0 * angle]
    return Scenario(
        times, camera, position, multicopter_attitude(times, position), np.array([0.3, 0.38, 0.1])
    )


def frame(measurements: Measurement, index: int) -> Measurement:
    return Measurement(*(field[index] for field in measurements))


@torch.inference_mode()
def speed(tracks: int, frames: int = 100) -> None:
    """The 7-state filter, whose measurement matrix and noise change with every track and frame."""
    draws = detect([lap(1.0)] * 20, DetectorErrors(missed=0), 0)
    measurements = Measurement(*(field[:frames, torch.arange(tracks) % 20] for field in draws))
    estimator, guess = build_estimator("bearing_box_paper", "generic"), torch.full((tracks,), GUESS).double()
    start = estimator.start(frame(measurements, 0), guess, guess)
    rows = [Measurement(*(field[index].clone() for field in measurements)) for index in range(1, frames)]
    dt, sigma = measurements.dt[1, :1], estimator.setting("position_sigma").item()
    transition, process = torch.eye(7).double(), estimator.process_noise(start[0], dt)[0]
    transition[:3, 3:6] += dt * torch.eye(3)

    def ours() -> np.ndarray:
        *_, last = filter_states(estimator.start, estimator.step, frames_of(measurements), guess, guess)
        return last[0].numpy()

    step = torch.compile(estimator.step)

    def compiled() -> np.ndarray:
        state = start
        for row in rows:
            state = step(state, row)
        return state[0].numpy()

    def with_filterpy() -> np.ndarray:
        means, eye, matrix = [], np.eye(3), np.eye(3, 7)
        positions, cameras = measurements.position.numpy(), measurements.camera_position.numpy()
        for track in range(tracks):
            peer = KalmanFilter(7, 3)
            peer.x, peer.P = start[0][track].numpy(), start[1][track].numpy()
            peer.F, peer.Q = transition.numpy(), process.numpy()
            for position, camera in zip(positions[1:, track], cameras[1:, track], strict=True):
                peer.predict()
                matrix[:, 6] = -position
                peer.update(camera, (sigma * peer.x[6]) ** 2 * eye, matrix)
            means.append(peer.x)
        return np.array(means)

    def with_torch_kf() -> np.ndarray:
        matrix, eye = torch.eye(3, 7).double().repeat(tracks, 1, 1), torch.eye(3).double()
        peer = torch_kf.KalmanFilter(transition, matrix, process, eye, joseph_update=True)
        belief = torch_kf.GaussianState(start[0][..., None], start[1])
        for position, camera in zip(measurements.position[1:], measurements.camera_position[1:], strict=True):
            belief = peer.predict(belief)
            matrix[:, :, 6] = -position
            noise = (sigma * belief.mean[:, 6:]) ** 2 * eye
            belief = peer.update(
                belief, camera[..., None], measurement_matrix=matrix, measurement_noise=noise
            )
        return belief.mean[..., 0].numpy()

    peers = {"filterpy": fastest(with_filterpy, 1), "torch-kf": fastest(with_torch_kf, 5)}
    for kind, run in {"as it is": ours, "through torch.compile, once compiled": compiled}.items():
        seconds, result = fastest(run, 10)
        print(f"The paper's filter {kind}: {1e6 * seconds / tracks / (frames - 1):.2f} µs a track and step")
        for name, (theirs, other) in peers.items():
            gap = abs(result - other).max()
            print(f"  {theirs / seconds:.1f} times as fast as {name}; differs by {gap:.0e}", flush=True)


def training(clips: int = 32, frames: int = 100) -> None:
    """A step of fine-tuning's loss and its gradient, with the paper's single filter as the peer."""
    flight = lap(1.0)
    measurements = Measurement(*(field[:frames] for field in detect([flight] * clips, DetectorErrors(), 0)))
    truth = torch.from_numpy(flight.depth[:frames, None]).repeat(1, clips)
    guess, seconds = torch.full((clips,), GUESS).double(), {}

    def step(run: ClipFilter) -> None:
        depth_losses(run(measurements, guess, guess), truth).mean().backward()

    for name in ("bearing_box_paper", "bearing_box", "size_bank", "size_bank, compiled"):
        run = ClipFilter(build_estimator(name.split(",")[0], "multicopter"), compile="," in name)
        seconds[name] = fastest(partial(step, run), 4)[0]
        print(
            f"{name}: {seconds[name]:.2f} s, {seconds[name] / seconds['bearing_box_paper']:.1f} times as long"
        )


def fastest(run: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


@torch.inference_mode()
def stability(name: str, motion: str, steps: int) -> None:
    """Laps on end, with outliers. The covariance is scaled to unit variances before it is judged."""
    laps = detect([lap(1.0)] * 16, DetectorErrors(outliers=0.02), 0)
    rows = [
        Measurement(*(field[k, n : n + 1] for field in laps)) for n in range(16) for k in range(LAP_FRAMES)
    ]
    estimator, guess = build_estimator(name, motion), torch.tensor([GUESS]).double()
    state, least = estimator.start(rows[0], guess, guess), np.inf
    for step in trange(1, steps + 1, leave=False, disable=None):
        state = estimator.step(state, rows[step % len(rows)])
        if step % 100 == 0:
            if not all(part.isfinite().all() for part in state):
                sys.exit(f"{name} is not finite after {step} steps.")
            scale = state[1].diagonal(dim1=-1, dim2=-2).rsqrt()
            correlation = state[1] * scale[..., None] * scale[..., None, :]
            least = min(least, torch.linalg.eigvalsh(correlation).min().item())
    length = estimator.read(state).sides[0, 0]
    print(
        f"{name}, {motion}: {steps} steps; least eigenvalue {least:.0e}; length {length:.3f} m of 0.3",
        flush=True,
    )
    if not least > 0:
        sys.exit("The covariance is not positive definite.")


def growth(counts: list[int]) -> None:
    flight = lap(0.0)
    corners = UNIT_CORNERS * flight.sides @ flight.rotation.transpose(0, 2, 1) + flight.position[:, None]
    pixels = CAMERA.project(corners @ LEVEL_ALONG_X[:3, :3])
    for rows in counts:
        with tempfile.TemporaryDirectory() as scratch:
            folder, (track, index) = Path(scratch), np.divmod(np.arange(rows), LAP_FRAMES)
            noisy = pixels[index] + np.random.default_rng(0).normal(size=(rows, 8, 2))
            write_cuboids(folder / "in.csv", Cuboids.of(noisy, t=index * DT, track=track, sides=flight.sides))
            write_camera_info(folder / "camera.yaml", CAMERA)
            files = {"detections": "in.csv", "camera": "camera.yaml", "mount": "mount.yaml", "out": "out"}
            write_yaml(folder / "mount.yaml", {"pose": pose_to_mapping(LEVEL_ALONG_X)})
            keys = (f"{key}={folder / name}" for key, name in files.items())
            seconds, megabytes = measure(BBTRAIN, "estimate", *keys, "motion=multicopter", f"size={GUESS}")
        print(
            f"estimate, size_bank, {rows} rows: {seconds:.1f} s, {megabytes:.0f} MB at the peak", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["speed", "training", "stability", "growth"], help="by default all"
    )
    parser.add_argument("--tracks", type=int, default=1000, help="for speed")
    parser.add_argument("--steps", type=int, default=100_000, help="for stability")
    parser.add_argument("--estimators", nargs="+", default=["bearing_box", "size_bank"], help="for stability")
    parser.add_argument("--motions", nargs="+", default=["generic", "multicopter"], help="for stability")
    parser.add_argument("--rows", type=int, nargs="+", default=[50_000, 100_000, 200_000], help="for growth")
    options = parser.parse_args()
    if "speed" in options.parts:
        speed(options.tracks)
    if "training" in options.parts:
        training()
    if "stability" in options.parts:
        for name in options.estimators:
            for motion in options.motions:
                stability(name, motion, options.steps)
    if "growth" in options.parts:
        growth(options.rows)


if __name__ == "__main__":
    main()
