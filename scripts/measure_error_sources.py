"""Which of a detector's errors cost depth: the filter again, with some of them shrunk or removed.

The last rows bound what better corners could gain, and so what fine-tuning could. It runs on the train and
val splits, which the model should not have learned from. Crops are cut around the labels with a tracker's
errors, so no frame is missed.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.tracklets import finetuning_spans, labelled_tracklets
from bbtrain.detectors.losses import Shape
from bbtrain.detectors.model import load_model
from bbtrain.evaluation.depth import nide
from bbtrain.evaluation.tracking import SETTLING_SECONDS, STARTS
from bbtrain.filters.interface import Estimator, Measurement
from bbtrain.filters.kalman import apply
from bbtrain.filters.registry import build_estimator
from bbtrain.inference.replay import run_filter
from bbtrain.training.features import Clips, encode, measure_clips, stack_clips
from bbtrain.training.heads import RefinerHeads


class Labels(RefinerHeads):
    def shape(
        self, features: Tensor, corners: Tensor, sides: Tensor, class_index: Tensor
    ) -> tuple[Shape, Tensor]:
        return Shape(corners, torch.ones_like(corners), sides.log()), corners.new_zeros(())


def sight_axes(true: Measurement) -> Tensor:
    """Rows: level across the line of sight, up across it, and along it."""
    ray = normalize(true.position, dim=-1)
    level = normalize(torch.linalg.cross(ray, ray.new_tensor([0, 0, 1]).expand_as(ray)), dim=-1)
    return torch.stack([level, torch.linalg.cross(level, ray), ray], -2)


def as_seen(measurement: Measurement, axes: Tensor) -> Tensor:
    """Bearing (two angles), log range, and the z axis's lean across and towards the camera.

    Errors differ so much between these that they can only be moved to another frame in this form.
    """
    (x, y, z), (across, up, along) = (
        apply(axes, vector).unbind(-1) for vector in (measurement.position, measurement.rotation[..., 2])
    )
    reach = z / measurement.sides.norm(dim=-1)
    return torch.stack([x / z, y / z, reach.log(), across.atan2(up), along.clamp(-1, 1).asin()], -1)


def seen_as(numbers: Tensor, axes: Tensor, like: Measurement) -> Measurement:
    """The inverse of `as_seen`, with the heading, sides and covariance of `like`."""
    x, y, log_range, lean, pitch = numbers.unbind(-1)
    reach = log_range.exp() * like.sides.norm(dim=-1)
    position = apply(axes.mT, torch.stack([x, y, torch.ones_like(x)], -1) * reach[..., None])
    up = apply(axes.mT, torch.stack([lean.sin() * pitch.cos(), lean.cos() * pitch.cos(), pitch.sin()], -1))
    left = normalize(torch.linalg.cross(up, like.rotation[..., 0]), dim=-1)
    return like._replace(
        position=position, rotation=torch.stack([torch.linalg.cross(left, up), left, up], -1)
    )


def variants(found: Measurement, true: Measurement, lengths: list[int], seed: int) -> dict[str, Measurement]:
    axes = sight_axes(true)
    truth = as_seen(true, axes)
    errors = as_seen(found, axes) - truth

    def erring(by: Tensor, sigma: float = 1.0) -> Measurement:
        return seen_as(truth + by, axes, found)._replace(covariance=found.covariance * sigma**2)

    rng, frames = np.random.default_rng(seed), len(found.dt)
    orders = np.array([np.r_[rng.permutation(length), length:frames] for length in lengths]).T
    # Each error keeps its size against the detector's own uncertainty.
    sigma = found.covariance[..., 3:, 3:].diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True).sqrt()
    shuffled = (errors / sigma)[torch.from_numpy(orders), torch.arange(len(lengths))] * sigma
    return {
        "as detected": found,
        "errors shuffled in time": erring(shuffled),
        "true position": erring(errors * torch.tensor([0, 0, 0, 1, 1])),
        "true tilt": erring(errors * torch.tensor([1, 1, 1, 0, 0])),
        "errors and sigma less by a fifth": erring(0.8 * errors, 0.8),
        "errors and sigma halved": erring(0.5 * errors, 0.5),
        # With a misfit of one, the filter no longer takes the corners to err together.
        "all true, and trusted": erring(0 * errors, 0.1)._replace(misfit=torch.ones_like(found.misfit)),
    }


def figures(estimator: Estimator, measurements: Measurement, clips: Clips) -> list[float]:
    """NIDE over whole tracks, while they settle and afterwards, as means over tracks and starts."""
    both = Measurement(*(torch.cat([field] * len(STARTS), 1) for field in measurements))
    guess = torch.cat([factor * clips.sides[0, :, 0] for factor in STARTS.values()])
    depth = run_filter(estimator, both, guess, torch.full_like(guess, 0.7)).depth
    true_depth, age = (part.repeat(1, len(STARTS)) for part in (clips.depth, clips.dt.cumsum(0)))
    known, late = true_depth.isfinite(), age >= SETTLING_SECONDS
    return [np.nanmean(nide(depth, true_depth, part)) for part in (known, known & ~late, known & late)]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a run with a refiner and one class; its noise is used")
    parser.add_argument("data", type=Path, help="a dataset of sequences")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    model, rng = load_model(options.model), np.random.default_rng(options.seed)
    (kind,), refiner, plain = model.detector.classes, model.detector.refiner, Augmentation(roll=0).scaled(0)
    training, validation = finetuning_spans(Dataset.open(options.data), 5000)
    tracklets = labelled_tracklets(training + validation)
    samples = [tracklet.augmented(plain, rng) for tracklet in tracklets]
    clips = stack_clips(encode(samples, RefinerHeads(refiner), [kind], plain, frozen=True))
    found, true = (measure_clips(heads(refiner), clips)[0] for heads in (RefinerHeads, Labels))
    noise = model.noise.get("size_bank", {}).get(kind.motion, {})
    estimator = build_estimator("size_bank", kind.motion, **noise)
    print(f"| {len(tracklets)} tracks | NIDE | first 5 s | after 5 s |\n| --- | --- | --- | --- |")
    for name, measurements in variants(found, true, [len(r.frames) for r in tracklets], options.seed).items():
        print(f"| {name} |", *(f"{figure:.3f} |" for figure in figures(estimator, measurements, clips)))


if __name__ == "__main__":
    main()
