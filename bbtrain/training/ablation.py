"""Scores for the ablation: models and estimators, through the tracker, on the test split."""

from pathlib import Path

import numpy as np
import torch

from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.training_set import Span, spread_frames
from bbtrain.detectors.model import load_model
from bbtrain.evaluation.detection import score_detections
from bbtrain.evaluation.tracking import score_tracking
from bbtrain.inference.engine import torch_engine
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.tracking.tracker import TrackerSettings
from bbtrain.training.modules import learned_estimator


class AblationScorer:
    def __init__(
        self, datasets: list[Dataset], photographs: int, size_spread: float, device: torch.device
    ) -> None:
        self.sequences = [each for dataset in datasets for each in dataset.split("test")]
        if not self.sequences:
            raise InputError(f"{datasets[0].root} has no test sequence; label with test=0.2")
        self.frames = spread_frames([Span(each, range(len(each))) for each in self.sequences], photographs)
        self.device, self.settings = device, TrackerSettings(size_spread=size_spread)

    def score(self, run: Path, estimator: str, learned_noise: bool = True) -> dict[str, float]:
        """The figures of `eval`, averaged over both starts."""
        model = load_model(run)
        detector, noise = model.detector.to(self.device), model.noise if learned_noise else {}
        engine = torch_engine(detector, learned_estimator(estimator, noise))
        summary = score_tracking(engine, self.sequences, self.settings, progress=True).summary()
        starts = list(summary["estimators"][estimator].values())
        known = [name for name in starts[0] if all(start[name] is not None for start in starts)]
        return {name: float(np.mean([start[name] for start in starts])) for name in known} | {
            "missed_share": summary["missed_share"],
            "corner_error": score_detections(detector, self.frames, tta=False).cases.figures()[
                "corner_error"
            ],
        }
