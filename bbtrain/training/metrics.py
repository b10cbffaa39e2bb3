"""The one number by which a detector's checkpoints are compared."""

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from bbtrain.evaluation.detection import Cases

# A miss counts as a corner error of this share of the object's size, and no detection counts more.
MISS_ERROR = 0.25
FALSE_DETECTION_ERROR = 0.05
THRESHOLDS = (0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5)


class DetectionError(Metric):
    """Corner errors, misses and false detections per labelled object, at each threshold of the score."""

    total: Tensor
    objects: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("total", torch.zeros(len(THRESHOLDS)), "sum")
        self.add_state("objects", torch.zeros(()), "sum")

    def update(self, cases: Cases) -> None:
        self.objects += int(cases.labelled.sum())
        for index, kept in enumerate(map(cases.above, THRESHOLDS)):
            errors = np.where(kept.labelled, np.fmin(kept.corner_error, MISS_ERROR), FALSE_DETECTION_ERROR)
            self.total[index] += float(errors[~(kept.boxed & kept.detected)].sum())

    def compute(self) -> Tensor:
        return self.total / self.objects.clamp(min=1)
