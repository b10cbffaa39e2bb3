"""How often `finetune` would accept a change that does nothing, beside a rule of one standard error.

Each change scales the filter's settings at random. Its gains on the validation tracks, less their mean, are
a population with the true tails and no gain at all. Sets of tracks are then drawn from that.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.stats import sem

import bbtrain
from bbtrain.training.heads import heads_of
from bbtrain.training.held_out import CONFIDENCE, Baseline, chance_of_gain

CHANGES, DRAWS, STEP = 16, 100, 0.3


def changed(motion: str, step: float, rng: np.random.Generator) -> bbtrain.Estimator:
    settings = bbtrain.build_estimator("size_bank", motion).noise()
    scaled = {key: (own * rng.lognormal(0, step, np.shape(own))) for key, own in settings.items()}
    return bbtrain.build_estimator("size_bank", motion, **scaled)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("data", type=Path, help="a dataset with some dozens of validation tracks")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    model = bbtrain.load_model(options.model)
    data = bbtrain.FinetuneDataModule(options.data, model, crops=500)
    data.encode(torch.device("cpu"))
    heads = heads_of(model.detector)
    given, *others = (
        Baseline.of(data.held_out.score(heads, partial(changed, step=step, rng=rng), 0.7)).errors
        for step in [0, *[STEP] * CHANGES]
    )
    gains = np.subtract(given, others)
    gains -= gains.mean(1, keepdims=True)
    print("| validation tracks | one standard error | bbtrain |")
    for count in (5, 12, 50):
        drawn = [rng.choice(own, count) for own in gains for _ in range(DRAWS)]
        accepted = [(own.mean() > sem(own), chance_of_gain(own) >= CONFIDENCE) for own in drawn]
        print(f"| {count} |", *(f"{share:.1%} |" for share in np.mean(accepted, 0)))


if __name__ == "__main__":
    main()
