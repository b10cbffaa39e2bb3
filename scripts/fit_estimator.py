"""Fit size_bank's defaults by gradient descent on simulated tracks, from the present ones, and ablate them.

With --steps 0 nothing is fitted or written. Validation tracks come from other flights or drives.
"""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
import torch
from simulated_tracks import Tracks, random_car, random_drone, read_cars, read_flights
from tqdm import trange

from bbtrain.filters.bank.size_bank import DEFAULTS, SizeBank
from bbtrain.filters.interface import Estimate, Measurement
from bbtrain.inference.replay import Step, compiled_step, filter_states, frames_of, read_states
from bbtrain.runtime.io.output import atomic_file
from bbtrain.training.clipping import clip_to_median
from bbtrain.training.depth_loss import depth_losses, invented_size

VALIDATION_TRACKS, SCORED = 400, slice(3, None, 6)
SPREAD, NLL_WEIGHT, HOVER_WEIGHT, HINDSIGHT_WEIGHT = 0.7, 0.13, 0.35, 0.12
TYPICAL_ERROR = 0.2
OFF = 1e-6
SHARED_ABLATIONS = {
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
        **{f"mode {index + 1}": {"mode_prior": index} for index in range(4)},
        "the stated tilt errors": {"tilt_scale": OFF},
        "the lasting tilt errors": {"roll_error": OFF, "pitch_error": OFF},
        "the sway": {"depth_sway": OFF, "centre_sway": OFF},
        "the sway's rise with wandering proportions": {"wander_depth": OFF, "wander_centre": OFF},
        "the gusts": {"gusts": OFF},
        "the drag's state": {"drag_sigma": OFF},
        "unlearning": {"unlearning": OFF},
        "the ground": {"ground": OFF},
    },
    "generic": {
        "the chance of spurious motion": {"spurious": OFF**2},
        "the parked mode": {"mode_prior": 0},
        "the driving mode": {"mode_prior": 1},
        "the free mode": {"mode_prior": 2},
    },
}


class Loss(torch.nn.Module):
    """The loss of `Tracks.tensors()`, in which each track counts alike, however long it is."""

    def __init__(self, bank: SizeBank, compiled: bool) -> None:
        super().__init__()
        self.bank, self.step = bank, compiled_step(bank) if compiled else bank.step

    def forward(self, *tensors: torch.Tensor) -> torch.Tensor:
        *measurements, truth, length, guess, motionless = tensors
        estimate, truth = filtered(self.bank, self.step, Measurement(*measurements), guess), truth[SCORED]
        errors = depth_losses(estimate, truth, 0.0)
        # By its logarithm, so that an easy track gains as much by a tenth of its error as a hard one does.
        relative = TYPICAL_ERROR * (errors + TYPICAL_ERROR / 5).log()
        errors = depth_losses(estimate, truth, NLL_WEIGHT) + ~motionless * (relative - errors)
        # With hindsight every row has the last size, whose last few percent hardly count in a causal track.
        errors = errors + HINDSIGHT_WEIGHT * ~motionless * (10 * last_size_error(estimate, length)).log1p()
        return (errors + HOVER_WEIGHT * motionless * invented_size(estimate, guess, SPREAD)).mean()


def last_size_error(estimate: Estimate, length: torch.Tensor) -> torch.Tensor:
    return (estimate.sides[-1, :, 0] / length).log().abs()


def filtered(bank: SizeBank, step: Step, measurements: Measurement, guess: torch.Tensor) -> Estimate:
    """The estimates [time, track] of the frames that are `SCORED`."""
    states = list(
        filter_states(bank, frames_of(measurements), guess, torch.full_like(guess, SPREAD), step=step)
    )
    return Estimate(*(field.unflatten(0, (-1, len(guess))) for field in read_states(bank, states[SCORED])))


def fit(bank: SizeBank, tracks: Tracks, options: argparse.Namespace, rng: np.random.Generator) -> None:
    loss_of, everything = Loss(bank, options.compile).to(options.device), tracks.tensors()
    everything = [each.to(options.device) for each in everything]

    def batch() -> tuple[torch.Tensor, ...]:
        chosen = torch.from_numpy(rng.choice(len(tracks.guess), options.batch, replace=False))
        return tuple(each.index_select(min(each.dim() - 1, 1), chosen.to(each.device)) for each in everything)

    if options.device == "cuda":  # Launching its many small kernels takes far longer than running them.
        loss_of = torch.cuda.make_graphed_callables(loss_of, batch(), num_warmup_iters=1)
    optimiser, norms = torch.optim.Adam(bank.parameters(), options.rate, betas=(0.8, 0.95)), []
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda done: min(1, 1.5 * (1 - done / options.steps))
    )
    for _ in (progress := trange(options.steps, desc="Fitting")):
        optimiser.zero_grad()
        (loss := loss_of(*batch())).backward()
        clip_to_median(bank.parameters(), norms)
        optimiser.step()
        schedule.step()
        progress.set_postfix(loss=loss.item(), gradient=norms[-1], refresh=False)
    bank.cpu()


@torch.no_grad()
def print_scores(name: str, bank: SizeBank, tracks: Tracks) -> None:
    estimate, truth = filtered(bank, bank.step, tracks.measurements, tracks.guess), tracks.true_depth[SCORED]
    error, counted = (estimate.depth / truth - 1).abs(), truth.isfinite()
    shares = [
        error.nanmean(0)[~tracks.motionless].nanmean(),
        error.nanmean(0)[tracks.clean].nanmean(),
        last_size_error(estimate, tracks.length)[~tracks.motionless].median(),
        (error * truth <= 2 * estimate.depth_sigma)[counted].double().mean(),
        (estimate.observable & (error > 0.3))[counted].double().mean(),
        last_size_error(estimate, tracks.guess)[tracks.motionless].mean(),
    ]
    print(f"| {name} |", *(f"{share:.1%} |" for share in shares if share.isfinite()), flush=True)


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
    parser.add_argument("--batch", type=int, default=96)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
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
    print("| filter | NIDE | if clean | last size | within two sigma | misled | a hover's change of size |")
    print_scores("as shipped", bank, validation)
    if options.steps:
        tracks = Tracks.of([draw(rng, rest) for _ in range(options.tracks)], rng)
        fit(bank, tracks, options, rng)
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
