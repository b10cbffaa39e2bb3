"""Which of a detector's errors cost depth: the filter again, with some of them replaced by the labels' truth.

The last rows bound what better corners could gain, and so what fine-tuning could. It runs on the train and
val splits, which the model should not have learned from. Crops are cut around the labels with a tracker's
errors, so no frame is missed.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.clips import finetuning_spans, labelled_reels
from bbtrain.datasets.dataset import Dataset
from bbtrain.detectors.losses import Shape
from bbtrain.detectors.model import load_model
from bbtrain.evaluation.depth import nide
from bbtrain.evaluation.tracking import SETTLING_SECONDS, STARTS
from bbtrain.filters.bank.sighting import align
from bbtrain.filters.interface import Estimator, Measurement
from bbtrain.filters.registry import build_estimator
from bbtrain.filters.sequence import run_filter
from bbtrain.training.clips import Clips, film, observe, side_by_side
from bbtrain.training.heads import RefinerHeads


class Labels(RefinerHeads):
    def shape(
        self, kept: Tensor, corners: Tensor, sides: Tensor, class_index: Tensor
    ) -> tuple[Shape, Tensor]:
        return Shape(corners, torch.ones_like(corners), sides.log()), corners.new_zeros(())


def variants(found: Measurement, true: Measurement, lengths: list[int], seed: int) -> dict[str, Measurement]:
    """All but the last keep the detector's covariance, so that the filter is as wary as before."""
    flat = (part.flatten(0, 1) for part in (found.rotation, found.sides, true.rotation[..., 0]))
    rotation, sides = (part.unflatten(0, found.dt.shape) for part in align(*flat))
    position = found.position * (true.sides.norm(dim=-1) / sides.norm(dim=-1))[..., None]
    truth = true._replace(covariance=found.covariance, misfit=found.misfit)

    rng, frames = np.random.default_rng(seed), len(found.dt)
    orders = np.array([np.r_[rng.permutation(length), length:frames] for length in lengths]).T
    elsewhen = torch.from_numpy(orders), torch.arange(len(lengths))
    reach = true.position.norm(dim=-1, keepdim=True)
    stretch = position.norm(dim=-1, keepdim=True) / reach
    aside = position / stretch - true.position
    shuffled = truth._replace(
        position=(true.position + aside[elsewhen]) * stretch[elsewhen],
        rotation=(rotation @ true.rotation.mT)[elsewhen] @ true.rotation,
    )
    return {
        "as detected": found,
        "errors shuffled in time": shuffled,
        "true position and sides": truth._replace(rotation=rotation),
        "true attitude": found._replace(rotation=true.rotation),
        "all true": truth,
        "all true, and trusted": true._replace(
            covariance=found.covariance / 100, misfit=torch.ones_like(found.misfit)
        ),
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
    reels = labelled_reels(training + validation)
    takes = [reel.augmented(plain, rng) for reel in reels]
    clips = side_by_side(film(takes, RefinerHeads(refiner), [kind], plain, frozen=True))
    found, true = (observe(heads(refiner), clips)[0] for heads in (RefinerHeads, Labels))
    noise = model.noise.get("size_bank", {}).get(kind.motion, {})
    estimator = build_estimator("size_bank", kind.motion, **noise)
    print(f"| {len(reels)} tracks | NIDE | first 5 s | after 5 s |\n| --- | --- | --- | --- |")
    for name, measurements in variants(found, true, [len(r.frames) for r in reels], options.seed).items():
        print(f"| {name} |", *(f"{figure:.3f} |" for figure in figures(estimator, measurements, clips)))


if __name__ == "__main__":
    main()
