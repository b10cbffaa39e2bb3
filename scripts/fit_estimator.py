"""Fit an estimator's defaults by gradient descent, from the present ones, and ablate them.

With --steps 0 nothing is fitted or written. Validation tracks come from other flights, drives or videos.
"""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
import torch
from simulated_tracks import (
    Tracks,
    guesses,
    plain_drone,
    random_car,
    random_drone,
    read_cars,
    read_flights,
    strained_drone,
)
from tqdm import trange

import bbtrain
from bbtrain.filters.interface import DEFAULTS, Estimate, Estimator
from bbtrain.runtime.io.camera_path import camera_path
from bbtrain.runtime.io.output import atomic_file
from bbtrain.runtime.tracking.priors import LEAST_SPREAD
from bbtrain.training.clip_filter import ClipFilter
from bbtrain.training.clips import ClipBatches, Clips, measure_clips, predict_clips, stack_clips
from bbtrain.training.depth_loss import depth_losses, invented_size, judged_by_size
from bbtrain.training.heads import heads_of
from bbtrain.training.sized_videos import SizedVideos

MADE_UP, HELD_OUT, NETWORK_CLIPS, NETWORK_FRAMES = 1500, 400, 600, 240
SPREAD, NLL_WEIGHT, HOVER_WEIGHT, HINDSIGHT_WEIGHT = 0.7, 0.13, 0.5, 0.12
TYPICAL_ERROR = 0.2
KNOWN_EVERY = 6  # Of so many tracks one has a known size, where only the range can err.
SHARES = {"plain": 0.24, "troubled": 0.2, "strained": 0.24, "rendered": 0.1, "real": 0.22}  # Of a batch.
OFF, ENDLESS = 1e-6, 1e9
PATH_ABLATIONS = {
    "the adapting jerk": {"adaptation": OFF},
    "the learned white noise": {"jitter_rate": OFF},
    "the position's drift": {"depth_drift": OFF, "centre_drift": OFF},
    "the outlier gate": {"outlier_gate": ENDLESS},
    "the size's floor": {"size_floor": OFF},
}
BOX_ABLATIONS = {
    "the doubt": {"doubt": OFF},
    "the weight of outliers": {"student": ENDLESS},
    "the errors' duration": {"error_time": OFF},
    "the stated errors": {"white_scale": OFF},
    "the size's floor": {"size_floor": OFF},
}
ABLATIONS = {
    ("size_bank", "multicopter"): PATH_ABLATIONS
    | {
        "drag": {"drag": OFF},
        "the drag's uncertainty": {"drag_sigma": OFF},
        "the path's share of the noise": {"blame": OFF},
        "the swelling range": {"swell": OFF, "depth_adaptation": 1.0},
        "the fast band": {"error_time": [ENDLESS, None]},
        "the slow band": {"error_time": [None, ENDLESS]},
        "the channels along the ray": {"bias": [None, ENDLESS]},
        "taking away what lasts": {"wind_time": ENDLESS},
        "the excitation gate": {"excitation": OFF},
        "the weight of outliers": {"student": ENDLESS},
        "the stated tilt errors": {"tilt_scale": OFF},
        "the errors of a neat cuboid": {"lasting_size": OFF, "lasting_range": OFF},
        "counting small drifts as range": {"trusted_range": OFF},
        "the band of the drift": {"lasting_drift": OFF},
        "the lasting bias": {"bias": OFF},
        "forgetting": {"memory": ENDLESS},
    },
    ("size_bank", "generic"): PATH_ABLATIONS
    | {
        "the chance of spurious motion": {"spurious": OFF**2},
        "the parked mode": {"mode_prior": [1e-300, None, None]},
        "the driving mode": {"mode_prior": [None, 1e-300, None]},
    },
    ("bearing_box", "multicopter"): BOX_ABLATIONS
    | {"drag": {"drag": OFF}, "the lasting tilt": {"wind": OFF, "gusts": OFF}},
    ("bearing_box", "generic"): BOX_ABLATIONS,
}
Groups = dict[str, tuple[Tracks, Tracks]]  # To learn from, and to validate on.


def size_errors(estimate: Estimate, tracks: Tracks) -> torch.Tensor:
    """Found over true. A real drone's length is the side of the square that its rotors sweep."""
    length, width, _ = estimate.sides.unbind(-1)
    return length.where(tracks.true_depth[0].isfinite(), (length * width).sqrt()) / tracks.length


def judged(estimate: Estimate, tracks: Tracks) -> tuple[Estimate, torch.Tensor]:
    return judged_by_size(
        estimate, tracks.true_depth, tracks.measurements.seen, size_errors(estimate, tracks)
    )


def loss_of(estimate: Estimate, tracks: Tracks, motion: str) -> torch.Tensor:
    """Each track counts alike, however long it is."""
    (estimate, truth), moving = judged(estimate, tracks), ~tracks.motionless
    errors = depth_losses(estimate, truth, 0.0)
    likelihood, plain = depth_losses(estimate, truth, NLL_WEIGHT) - errors, errors.expm1()
    if motion == "generic":  # By the plain error alone, or it pays to take every car for parked.
        return (plain + likelihood).mean()
    # By its logarithm, an easy track gains as much by a tenth of its error as a hard one does. The plain
    # error punishes a size that runs away.
    errors = moving * TYPICAL_ERROR * (errors + TYPICAL_ERROR / 5).log() + plain / 2 + likelihood
    # With hindsight every row has the last size, whose last few percent hardly count in a causal track.
    last = (10 * size_errors(estimate, tracks)[-1].log().abs()).log1p()
    invented = invented_size(estimate, tracks.guess, SPREAD)
    return (errors + torch.where(moving, HINDSIGHT_WEIGHT * last, HOVER_WEIGHT * invented)).mean()


def fit(estimator: Estimator, groups: Groups, options: argparse.Namespace, rng: np.random.Generator) -> None:
    run = ClipFilter(estimator.to(options.device), compile=options.compile, limit=options.limit)
    optimiser = torch.optim.Adam(estimator.parameters(), options.rate, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda done: min(1, 1.5 * (1 - done / options.steps))
    )
    counts = {name: round(options.batch * SHARES[name] / sum(map(SHARES.get, groups))) for name in groups}
    for _ in (progress := trange(options.steps, desc="Fitting")):
        drawn = [
            own.some(rng.choice(len(own.guess), counts[name], replace=False))
            for name, (own, _) in groups.items()
        ]
        batch = Tracks.from_tensors([each.to(options.device) for each in Tracks.joined(drawn).tensors()])
        optimiser.zero_grad()
        known = torch.arange(len(batch.guess), device=options.device) % KNOWN_EVERY == 0
        known &= batch.true_depth[0].isfinite()
        batch = batch._replace(
            guess=batch.length.where(known, batch.guess), motionless=batch.motionless & ~known
        )
        spread = torch.full_like(batch.guess, SPREAD).masked_fill(known, LEAST_SPREAD)
        loss = loss_of(run(batch.measurements, batch.guess, spread), batch, estimator.motion)
        loss.backward()
        optimiser.step()
        schedule.step()
        progress.set_postfix(loss=loss.item(), refresh=False)
    estimator.cpu()


@torch.no_grad()
def print_scores(name: str, estimator: Estimator, groups: Groups) -> None:
    """The last three figures are over all groups."""
    tracks = Tracks.joined([own for _, own in groups.values()])
    estimate = bbtrain.run_filter(
        estimator, tracks.measurements, tracks.guess, torch.full_like(tracks.guess, SPREAD)
    )
    estimate, truth = judged(estimate, tracks)
    error, counted = (estimate.depth / truth - 1).abs(), truth.isfinite()
    nides = (
        error.nanmean(0)
        .where(~tracks.motionless, torch.nan)
        .split([len(own.guess) for _, own in groups.values()])
    )
    shares = [
        *(each.nanmean() for each in nides),
        (error * truth <= 2 * estimate.depth_sigma)[counted].double().mean(),
        (estimate.observable & (error > 0.3))[counted].double().mean(),
        (estimate.sides[-1, :, 0] / tracks.guess)[tracks.motionless].log().abs().mean(),
    ]
    print(f"| {name} |", *(f"{share:.1%} |" for share in shares if share.isfinite()), flush=True)


def without(estimator: Estimator, change: dict) -> Estimator:
    """None in a list keeps that value."""
    settings = estimator.noise()
    for key, new in change.items():
        settings[key] = [a or b for a, b in zip(new, settings[key], strict=True)] if np.ndim(new) else new
    return bbtrain.build_estimator(estimator.name, estimator.motion, **settings)


def made_up_tracks(options: argparse.Namespace, rng: np.random.Generator) -> Groups:
    if options.flights:
        draws = {"plain": plain_drone, "troubled": random_drone, "strained": strained_drone}
        flights = read_flights(options.flights)
        held, rest = flights[::4], [each for k, each in enumerate(flights) if k % 4]
    else:
        labelled, detected = (
            {path.stem for path in (options.kitti / kind).glob("*.txt")}
            for kind in ("label_02", "detections_monodle")
        )
        draws, drives = {"troubled": random_car}, sorted(labelled - detected)
        held = read_cars(options.kitti, drives[1::4])
        rest = read_cars(options.kitti, [each for each in drives if each not in drives[1::4]])
    parts = (rest, MADE_UP), (held, HELD_OUT)
    return {
        name: tuple(Tracks.of([draw(rng, own) for _ in range(count)], rng) for own, count in parts)
        for name, draw in draws.items()
    }


@torch.no_grad()
def network_tracks(model_path: Path, rng: np.random.Generator, **source: object) -> tuple[Tracks, Tracks]:
    """Clips as `finetune` cuts them, and each validation track from four guesses."""
    model = bbtrain.load_model(model_path)
    data = bbtrain.FinetuneDataModule(**{"data": []} | source, model=model, batch={"frames": NETWORK_FRAMES})
    data.encode(torch.device("cpu"))
    heads = heads_of(model.detector)

    def measured(clips: Clips) -> Tracks:
        found, length = measure_clips(heads, clips, predict_clips(heads, clips))[1], clips.length[0]
        return Tracks(found, clips.depth, length, guesses(length, rng), length < 0)

    batches = ClipBatches(data.features, 30, NETWORK_FRAMES, seed=0)
    training = Tracks.joined(
        [measured(batches[step]["multicopter"][0]) for step in range(NETWORK_CLIPS // 30)]
    )
    return training, Tracks.joined(
        [measured(stack_clips(data.held_out.encoded["multicopter"])) for _ in range(4)]
    )


def all_tracks(options: argparse.Namespace) -> Groups:
    if options.cache and options.cache.exists():
        stored = torch.load(options.cache, weights_only=True)
        return {name: tuple(map(Tracks.from_tensors, pair)) for name, pair in stored.items()}
    rng = np.random.default_rng(0)
    groups = made_up_tracks(options, rng)
    if options.data:
        groups["rendered"] = network_tracks(options.model, rng, data=options.data)
    if options.videos:
        videos = SizedVideos(
            options.videos, bbtrain.read_camera(options.camera), camera_path(None), options.size
        )
        groups["real"] = network_tracks(options.model, rng, videos=videos)
    if options.cache:
        torch.save({name: [each.tensors() for each in pair] for name, pair in groups.items()}, options.cache)
    return groups


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimator", choices=["size_bank", "bearing_box"])
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--flights", type=Path, help="for drones: TUM files, with their span_m in index.csv")
    source.add_argument(
        "--kitti", type=Path, help="for cars: the tracking folder, less drives with detections"
    )
    parser.add_argument("--model", type=Path, help="a detector of drones, for --data and --videos")
    parser.add_argument("--data", type=Path, help="a dataset of rendered flights")
    parser.add_argument("--videos", type=Path, help="of a real drone, from a still and level camera")
    parser.add_argument("--camera", type=Path, help="their calibration")
    parser.add_argument("--size", type=float, help="the length of their drone")
    parser.add_argument("--cache", type=Path, help="a file that keeps the tracks for the next run")
    parser.add_argument("--batch", type=int, default=96)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--rate", type=float, default=0.08)
    parser.add_argument("--limit", type=float, default=8, help="of a gradient, in medians: rare faults count")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ablate", action="store_true")
    parser.add_argument("--compile", action=argparse.BooleanOptionalAction, default=bool(shutil.which("c++")))
    options = parser.parse_args()
    name, motion = options.estimator, "multicopter" if options.flights else "generic"
    estimator, groups = bbtrain.build_estimator(name, motion), all_tracks(options)
    print(
        "| filter |",
        *(f"NIDE, {each} |" for each in groups),
        "within two sigma | misled | a hover's change |",
    )
    print_scores("as shipped", estimator, groups)
    if options.steps:
        fit(estimator, groups, options, np.random.default_rng(options.seed))
        print_scores("fitted", estimator, groups)
        rounded, defaults = (
            np.vectorize(lambda value: float(f"{value:.3g}")),
            json.loads(DEFAULTS.read_text()),
        )
        defaults[name][motion] = {
            key: rounded(value).tolist() for key, value in sorted(estimator.noise().items())
        }
        with atomic_file(DEFAULTS) as partial:
            partial.write_text(json.dumps(defaults, indent=2) + "\n")
    for part, change in ABLATIONS[name, motion].items() if options.ablate else ():
        print_scores(f"without {part}", without(estimator, change), groups)


if __name__ == "__main__":
    main()
