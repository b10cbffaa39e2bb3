"""Fit size_bank's defaults by gradient descent on simulated tracks, from the present ones, and ablate them.

With --steps 0 nothing is fitted or written. Validation tracks come from other flights or drives.
"""

import argparse
import json
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from simulated_tracks import Tracks, random_car, random_drone, read_cars, read_flights
from tqdm import trange

from bbtrain.filters.bank.size_bank import DEFAULTS, SizeBank
from bbtrain.filters.interface import Estimate, Measurement, State
from bbtrain.inference.replay import frames_of, read_states
from bbtrain.runtime.io.output import atomic_file
from bbtrain.training.depth_loss import frame_losses

TRACKS_A_STEP, VALIDATION_TRACKS, SCORED_EVERY = 96, 400, 6
SPREAD, NLL_WEIGHT = 0.7, 0.13
STUDENT_SIGMA = 1.25  # depth_sigma over the scale of the loss's Student's t, which puts 93% within two sigma.
# The fit would open the gate until a drifting detector gives a hover a size. These keep it shut.
HELD = ("first_excitation", "depth_drift")
OFF = 1e-6
SHARED_ABLATIONS = {
    "the chance of spurious motion": {"spurious": OFF**2},
    "the adapting jerk": {"adaptation": OFF},
    "the learned white noise": {"jitter_rate": OFF},
    "the position's drift": {"depth_drift": OFF, "centre_drift": OFF},
    "the outlier gate": {"outlier_gate": 1e12},
    "the size's floor": {"size_floor": OFF},
}
ABLATIONS = {
    "multicopter": {
        "the excitation gate": {"excitation": OFF},
        "the higher gate for the first motion": {"first_excitation": OFF},
        "the correction for shrinking": {"unshrink": OFF},
        "the calm mode": {"mode_prior": 0},
        "the windy mode": {"mode_prior": 1},
        "the tilt's bias": {"tilt_bias": OFF},
        "the tilt's drift": {"tilt_margin": OFF},
        "the drag's state": {"drag_sigma": OFF},
        "the floor's rise with the tilt's errors": {"floor_by_tilt": OFF},
        "the depth drift's rise with them": {"depth_by_tilt": OFF},
        "unlearning": {"unlearning": OFF},
        "the ground": {"ground": OFF},
        "the test for shared errors": {"shared_tilt_scale": OFF},
    },
    "generic": {
        "the parked mode": {"mode_prior": 0},
        "the driving mode": {"mode_prior": 1},
        "the free mode": {"mode_prior": 2},
    },
}
Step = Callable[[State, Measurement], State]


def filtered(bank: SizeBank, step: Step, tracks: Tracks) -> tuple[Estimate, torch.Tensor]:
    """The estimates [time, track] of every few frames, with their true depths."""
    frames = frames_of(tracks.measurements)
    state, states = bank.start(next(frames), tracks.guess, torch.full_like(tracks.guess, SPREAD)), []
    for frame in frames:
        # A compiled step is compiled again for every other layout, or set of inputs that need gradients.
        state = tuple(
            part.contiguous().requires_grad_() if part.is_leaf else part.contiguous() for part in state
        )
        states.append(state := step(state, Measurement(*(field.contiguous() for field in frame))))
    estimate = read_states(bank, states[2::SCORED_EVERY])
    shaped = Estimate(*(field.unflatten(0, (-1, len(tracks.guess))) for field in estimate))
    return shaped, tracks.true_depth[3::SCORED_EVERY]


def loss_of(estimate: Estimate, truth: torch.Tensor) -> torch.Tensor:
    """Each track counts alike, however long it is."""
    counted, scaled = truth.isfinite(), estimate._replace(depth_sigma=estimate.depth_sigma / STUDENT_SIGMA)
    return (frame_losses(scaled, truth, counted, NLL_WEIGHT).sum(0) / counted.sum(0).clamp(min=1)).mean()


def fit(
    bank: SizeBank, tracks: Tracks, steps: int, rate: float, compiled: bool, rng: np.random.Generator
) -> None:
    warnings.filterwarnings(
        "ignore", "Dynamo detected a call to a `functools.lru_cache`"
    )  # They are constants.
    step = torch.compile(bank.step, dynamic=False, fullgraph=True) if compiled else bank.step
    for key in HELD * (bank.motion == "multicopter"):
        bank.log_noise[key].requires_grad_(False)
    optimiser, norms = torch.optim.Adam(bank.parameters(), rate, betas=(0.8, 0.95)), [1.0]
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda done: min(1, 1.5 * (1 - done / steps)))
    for _ in (progress := trange(steps, desc="Fitting")):
        batch = tracks.pick(rng.choice(len(tracks.guess), TRACKS_A_STEP, replace=False))
        optimiser.zero_grad()
        (loss := loss_of(*filtered(bank, step, batch))).backward()
        # A track on the edge of a gate can have a huge gradient.
        if (norm := torch.nn.utils.clip_grad_norm_(bank.parameters(), 1.5 * np.median(norms))).isfinite():
            optimiser.step()
            norms.append(norm.item())
        schedule.step()
        progress.set_postfix(loss=loss.item(), refresh=False)


@torch.no_grad()
def print_scores(name: str, bank: SizeBank, tracks: Tracks) -> None:
    estimate, truth = filtered(bank, bank.step, tracks)
    error, counted = (estimate.depth / truth - 1).abs(), truth.isfinite()
    covered = (error * truth <= 2 * estimate.depth_sigma)[counted].double().mean()
    misled = (estimate.observable & (error > 0.3))[counted].double().mean()
    print(f"| {name} | {error.nanmean(0).nanmean():.1%} | {covered:.1%} | {misled:.1%} |", flush=True)


def without(bank: SizeBank, change: dict) -> SizeBank:
    """A whole number as `mode_prior` names the mode to take away."""
    settings = bank.noise() | change
    if isinstance(mode := settings["mode_prior"], int):
        kept = [k for k in range(len(bank.log_noise["mode_prior"])) if k != mode]
        kept.append(kept[0])  # A copy of another takes its place, and shares that one's prior.
        settings = {key: np.take(v, kept).tolist() if np.ndim(v) else v for key, v in bank.noise().items()}
        settings["mode_prior"][0] = settings["mode_prior"][-1] = settings["mode_prior"][0] / 2
    return SizeBank(bank.motion, **settings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--flights", type=Path, help="for drones: TUM files, with their span_m in index.csv")
    source.add_argument(
        "--kitti", type=Path, help="for cars: the tracking folder, less drives with detections"
    )
    parser.add_argument("--tracks", type=int, default=2000)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--rate", type=float, default=0.1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ablate", action="store_true")
    parser.add_argument("--compile", action=argparse.BooleanOptionalAction, default=bool(shutil.which("c++")))
    options = parser.parse_args()
    if options.flights:
        motion, draw, flights = "multicopter", random_drone, read_flights(options.flights)
        held, rest = flights[::4], [each for k, each in enumerate(flights) if k % 4]
    else:
        names = [
            {path.stem for path in (options.kitti / kind).glob("*.txt")}
            for kind in ("label_02", "detections_monodle")
        ]
        motion, draw, drives = "generic", random_car, sorted(names[0] - names[1])
        held, rest = (
            read_cars(options.kitti, [each for k, each in enumerate(drives) if (k % 4 == 1) == is_held])
            for is_held in (True, False)
        )
    bank, (rng, other) = SizeBank(motion), np.random.default_rng(options.seed).spawn(2)
    validation = Tracks.of([draw(other, held) for _ in range(VALIDATION_TRACKS)], other)
    print("| filter | NIDE | within two sigma | `observable`, yet 30% wrong |\n| --- | --- | --- | --- |")
    print_scores("as shipped", bank, validation)
    if options.steps:
        tracks = Tracks.of([draw(rng, rest) for _ in trange(options.tracks, desc="Simulating")], rng)
        fit(bank, tracks, options.steps, options.rate, options.compile, rng)
        print_scores("fitted", bank, validation)
        rounded = np.vectorize(lambda value: float(f"{value:.3g}"))
        defaults = json.loads(DEFAULTS.read_text())
        defaults[motion] = {key: rounded(value).tolist() for key, value in sorted(bank.noise().items())}
        with atomic_file(Path(str(DEFAULTS))) as partial:
            partial.write_text(json.dumps(defaults, indent=2) + "\n")
    for name, change in (ABLATIONS[motion] | SHARED_ABLATIONS).items() if options.ablate else ():
        print_scores(f"without {name}", without(bank, change), validation)


if __name__ == "__main__":
    main()
