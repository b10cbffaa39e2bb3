"""The depth error on a test split, with each object followed as in fine-tuning, and not by the tracker.

The first run's network detects once for all, so give only runs that share its body.
"""

import argparse
from pathlib import Path

import numpy as np

from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.tracklets import labelled_tracklets
from bbtrain.datasets.training_set import Span
from bbtrain.detectors.model import load_model
from bbtrain.settings.training import Finetune
from bbtrain.training.following import follow
from bbtrain.training.heads import heads_of
from bbtrain.training.held_out import HeldOutTracks, figures_of, track_errors
from bbtrain.training.modules import learned_estimator

GENTLE_DEGREES = 5.0  # Of the thrust about its mean direction, as a root mean square.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a dataset of multicopters")
    parser.add_argument(
        "runs", type=Path, nargs="+", help="each is scored with the estimators that it learned"
    )
    options = parser.parse_args()
    spans = [Span(each, range(len(each))) for each in Dataset.open(options.data).split("test")]
    heads = heads_of(load_model(options.runs[0]).detector)
    tracks = HeldOutTracks({"multicopter": follow(labelled_tracklets(spans), heads, Augmentation(), True)})
    swings = [float(each.thrust.std(0).norm().rad2deg()) for each in tracks.encoded["multicopter"]]
    gentle = np.array(swings) < GENTLE_DEGREES
    print(f"{len(tracks)} tracks, of which {gentle.sum()} are gentle")
    for run in options.runs:
        model = load_model(run)
        for name in model.noise or ("size_bank", "bearing_box"):
            estimator = learned_estimator(name, model.noise)
            scored = tracks.score(heads_of(model.detector), estimator, Finetune.size_spread)
            errors = np.array(track_errors(scored))
            figures = figures_of(scored, list(errors))
            print(
                f"{run.name}, {name}: NIDE {figures['nide']:.1%} (gentle {errors[gentle].mean():.1%}, others "
                f"{errors[~gentle].mean():.1%}), after 5 s {figures['nide_after_5_s']:.1%}, "
                f"within two sigma {figures['within_two_sigma']:.0%}"
            )


if __name__ == "__main__":
    main()
