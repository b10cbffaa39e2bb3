"""`train`: the finder and the refiner learn from single frames."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.batches import Batches, BatchShape
from bbtrain.datasets.corpus import Corpus, Span, spread_frames
from bbtrain.detectors.detector import Detector
from bbtrain.detectors.model import Model
from bbtrain.evaluation.detection import Cases, score_detections
from bbtrain.training.hard_negatives import with_hard_negatives
from bbtrain.training.lesson import Lesson, Verdict
from bbtrain.training.optimiser import parameter_groups

# In the validation error, a miss counts as a corner error of this share of the size, and none counts more.
WORST_ERROR = 0.25
FALSE_DETECTION_ERROR = 0.05
THRESHOLDS = (0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5)


@dataclass(frozen=True)
class KeypointSettings:
    windows: int
    window_size: int
    crops: int
    search_every: int
    learning_rate: float
    val_frames: int
    augmentation: Augmentation


class KeypointLesson(Lesson):
    def __init__(
        self,
        detector: Detector,
        corpus: Corpus,
        validation: list[list[Span]],
        settings: KeypointSettings,
        resumed: bool,
    ) -> None:
        """`validation` has a list for each dataset.

        `resumed` says that the detector was trained before, and so may be better than what follows.
        """
        super().__init__()
        self.detector, self.corpus, self.settings = detector.train(), corpus, settings
        self.competes_with_start = resumed
        # In equal shares, or long footage without corners would choose the checkpoint.
        share = -(-settings.val_frames // len(validation))
        self.validation_frames = [frame for spans in validation for frame in spread_frames(spans, share)]
        if not settings.windows:
            detector.finder.requires_grad_(False)

    def batches(self, seed: int) -> Batches:
        settings, refiner = self.settings, self.detector.refiner
        crops, crop_size = (0, 0) if refiner is None else (settings.crops, refiner.crop_size)
        sizes = settings.window_size, self.detector.image_size
        shape = BatchShape(settings.windows, *sizes, crops, crop_size, settings.search_every)
        return Batches(self.corpus, shape, settings.augmentation, seed)

    def losses(self, batch: dict[str, Any]) -> dict[str, Tensor]:
        if "search" in batch:
            batch = with_hard_negatives(self.detector.finder, batch)
        return {
            f"{network}_{name}": loss
            for network, part in batch.items()
            for name, loss in getattr(self.detector, network).loss(part).items()
        }

    def parameter_groups(self) -> list[dict[str, Any]]:
        return parameter_groups(self.detector, self.settings.learning_rate, backbone_share=0.5)

    def judge(self) -> Verdict:
        """Also gives the detector the threshold at which it does best."""
        scores = score_detections(self.detector, self.validation_frames, THRESHOLDS[0], tta=False)
        errors = [_error(scores.cases, threshold) for threshold in THRESHOLDS]
        self.detector.settings["min_score"] = threshold = THRESHOLDS[int(np.argmin(errors))]
        figures = scores.cases.above(threshold).figures()
        return Verdict(min(errors), figures | {"min_score": threshold}, scores.pictures())

    def model(self) -> Model:
        return Model(self.detector)


def _error(cases: Cases, threshold: float) -> float:
    cases = cases.above(threshold)
    errors = np.where(cases.labelled, np.fmin(cases.corner_error, WORST_ERROR), FALSE_DETECTION_ERROR)
    errors[cases.boxed & cases.detected] = 0
    return float(errors.sum() / max(cases.labelled.sum(), 1))
