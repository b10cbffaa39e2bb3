"""Scores for the ablation: models and estimators, all on the same test tracks."""

from pathlib import Path

import torch

from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.training_set import Span, spread_frames
from bbtrain.detectors.model import Model, load_model
from bbtrain.evaluation.detection import score_detections
from bbtrain.runtime.errors import InputError
from bbtrain.training.heads import heads_of
from bbtrain.training.held_out import HeldOutTracks
from bbtrain.training.modules import learned_estimator


class AblationScorer:
    """The base model's tracker follows the test split once, so every variant has the same misses."""

    def __init__(
        self, base: Path, datasets: list[Dataset], photographs: int, size_spread: float, device: torch.device
    ) -> None:
        spans = [Span(each, range(len(each))) for dataset in datasets for each in dataset.split("test")]
        if not spans:
            raise InputError(f"{datasets[0].root} has no test sequence; label with test=0.2")
        self.device, self.size_spread, self.frames = device, size_spread, spread_frames(spans, photographs)
        model = self._load(base)
        self.tracks = HeldOutTracks(model.detector, spans).encoded(heads_of(model.detector), frozen=True)
        self.base_corner_error = self._corner_error(model)

    def score(self, run: Path, estimator: str, learned: str) -> dict[str, float]:
        """`learned` is what differs from the base model: nothing, noise, heads or all."""
        model = self._load(run)
        heads = heads_of(model.detector)
        tracks = self.tracks.encoded(heads, frozen=True) if learned == "all" else self.tracks
        factory = learned_estimator(estimator, {} if learned == "nothing" else model.noise)
        corner_error = self._corner_error(model) if learned in ("heads", "all") else self.base_corner_error
        return tracks.figures(heads, factory, self.size_spread) | {"corner_error": corner_error}

    def _load(self, run: Path) -> Model:
        model = load_model(run)
        model.detector.to(self.device)
        return model

    def _corner_error(self, model: Model) -> float:
        return score_detections(model.detector, self.frames, tta=False).cases.figures()["corner_error"]
