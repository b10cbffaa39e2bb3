"""Ultralytics' pose networks and loss as a finder. Importing this module imports Ultralytics."""

import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from jaxtyping import Float, UInt8
from torch import Tensor, nn
from torchvision.ops import box_convert

from bbtrain.datasets.batches import Windows
from bbtrain.detectors.finder import (
    CellHead,
    Cells,
    Finder,
    box_positives,
    cell_places,
    cells_inside,
    flatten_levels,
    ignored_cells,
    visible_boxes,
)
from bbtrain.formats.text_file import read_yaml
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.cuboid import ObjectClass


@contextmanager
def _without_side_effects() -> Iterator[None]:
    """On import Ultralytics goes online, writes settings, patches torch.save and sets thread counts."""
    save, environment = torch.save, dict(os.environ)
    with tempfile.TemporaryDirectory() as settings:
        os.environ.update(
            YOLO_OFFLINE="true", YOLO_AUTOINSTALL="false", YOLO_VERBOSE="false", YOLO_CONFIG_DIR=settings
        )
        try:
            yield
        finally:
            torch.save = save
            for name in set(os.environ) - set(environment) - {"YOLO_OFFLINE", "YOLO_AUTOINSTALL"}:
                del os.environ[name]


with _without_side_effects():
    from ultralytics.nn.tasks import PoseModel, torch_safe_load
    from ultralytics.utils import ROOT
    from ultralytics.utils.loss import v8PoseLoss

logger = logging.getLogger(__name__)

GAINS = SimpleNamespace(box=7.5, cls=0.5, dfl=1.5, pose=12.0)  # Ultralytics' defaults.
# The keypoint branch is as wide as the published weights have it, which is wide enough for ours too.
PUBLISHED_KEYPOINTS = (17, 3)


class YoloFinder(Finder):
    """The keypoint branch ends in our head, which adds standard deviations and the sides' ratios."""

    class_weights = tuple(f".cv3.{level}.2." for level in range(3))

    def __init__(
        self,
        classes: Sequence[ObjectClass],
        pretrained: bool,
        architecture: str = "yolo11n-pose",
        weights: str | None = None,
    ) -> None:
        super().__init__(classes)
        if not re.fullmatch(r"yolo(v8|11|12|26)[nsmlx]-pose", architecture):
            raise InputError(f"{architecture} is no Ultralytics pose model; try yolo11n-pose or yolov8s-pose")
        self.network: Any = PoseModel(_description(architecture), 3, len(classes), verbose=False)
        self.network.args = GAINS
        if pretrained and weights:
            _load_weights(self.network, Path(weights))
        last = self.network.model[-1]
        self.head = CellHead(last.cv4[0][-1].in_channels)
        for branch in last.cv4:
            branch[-1] = nn.Identity()
        last.kpt_shape = (8, 2)
        self.strides = [int(stride) for stride in last.stride]
        for layer in self.network.modules():
            if isinstance(layer, nn.BatchNorm2d):
                layer.momentum = 0.1  # Ultralytics' 0.03 lags far behind a short training.

    def cells(self, images: UInt8[Tensor, "batch height width 3"]) -> Cells:
        return self._cells(self._levels(images))

    def loss(self, windows: Windows) -> dict[str, Tensor]:
        levels = self._levels(windows.images)
        cells, criterion = self._cells(levels), v8PoseLoss(self.network)
        boxes, _, shown = visible_boxes(windows)
        on_object = (cells_inside(cells.places, boxes) & shown[..., None]).any(1)
        positives = box_positives(cells, windows)
        ignored = (ignored_cells(cells.places, windows) | positives.any(-1)) & ~on_object
        predictions = {
            "boxes": self._branch("cv2", levels).transpose(1, 2).float(),
            "scores": cells.logits.float().masked_fill(ignored[..., None], -20).transpose(1, 2),
            "feats": levels,
        }
        targets = {
            "batch_idx": shown.nonzero()[:, 0].float(),
            "cls": windows.class_index[shown].float(),
            "bboxes": box_convert(boxes[shown] + 0.5, "xyxy", "cxcywh") / windows.images.shape[1],
        }
        (owned, rank, owner_boxes, *_), terms, _ = criterion.get_assigned_targets_and_loss(
            predictions, targets
        )
        # Ultralytics counts only the objects that it was given.
        given = shown.int().argsort(dim=1, descending=True, stable=True)
        owner = torch.where(owned.bool(), given.gather(1, rank.long()), -1)
        shape, found, corners = self.vote_loss(cells, windows, owner)
        area = (owner_boxes[..., 2:] - owner_boxes[..., :2]).prod(-1, keepdim=True)[owner >= 0]
        known = corners.isfinite().all(-1)
        keypoints = (
            criterion.keypoint_loss(found, corners.nan_to_num(), known, area) if len(area) else 0 * shape
        )
        boxed = nn.functional.softplus(-cells.logits[positives].float()).sum()
        detection = terms.sum() + GAINS.cls * boxed / owned.sum().clamp(min=8)
        return {"detection": detection, "keypoints": GAINS.pose * keypoints, "shape": 2 * shape}

    def _levels(self, images: UInt8[Tensor, "batch height width 3"]) -> list[Tensor]:
        *layers, last = self.network.model
        outputs = [as_rgb_planes(images) / 255]
        for layer in layers:
            sources = [
                outputs[k if k < 0 else k + 1] for k in ([layer.f] if isinstance(layer.f, int) else layer.f)
            ]
            outputs.append(layer(sources[0] if isinstance(layer.f, int) else sources))
        return [outputs[k + 1] for k in last.f]

    def _branch(self, name: str, levels: list[Tensor]) -> Tensor:
        branches = getattr(self.network.model[-1], name)
        return flatten_levels([branch(level) for branch, level in zip(branches, levels, strict=True)])

    def _cells(self, levels: list[Tensor]) -> Cells:
        return Cells(
            self._branch("cv3", levels), self._branch("cv4", levels), cell_places(levels, self.strides)
        )


def _description(architecture: str) -> dict[str, Any]:
    """The network's layers, from Ultralytics' own folder: a file of that name elsewhere could run code."""
    family, scale = architecture[:-6], architecture[-6]
    description = read_yaml(next((ROOT / "cfg" / "models").glob(f"*/{family}-pose.yaml")))
    # YOLO26 keeps its body, and takes the plain pose head in place of its one-to-one one.
    description["head"][-1][2] = "Pose"
    return description | {"scale": scale, "kpt_shape": list(PUBLISHED_KEYPOINTS), "end2end": False}


def _load_weights(network: nn.Module, path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path} does not exist; give detector.weights= an Ultralytics .pt file")
    try:
        # Ultralytics drops quotes from the name, and would download a file that it then cannot find.
        with tempfile.TemporaryDirectory() as folder:
            stored, _ = torch_safe_load(shutil.copy(path, Path(folder) / "weights.pt"), safe_only=True)
        given = (stored.get("ema") or stored["model"]).float().state_dict()
    except (TypeError, KeyError, AttributeError, RuntimeError, ValueError, ImportError):
        raise InputError(f"{path} holds no plain Ultralytics model; give an official .pt file") from None
    own = network.state_dict()
    fitting = {key: value for key, value in given.items() if key in own and own[key].shape == value.shape}
    if len(fitting) < 0.6 * len(own):
        raise InputError(f"{path} holds another network; set detector.architecture= to match it")
    network.load_state_dict(fitting, strict=False)
    logger.info(f"Took {len(fitting)} of {len(own)} tensors from {path}")


def as_rgb_planes(images: UInt8[Tensor, "batch height width 3"]) -> Float[Tensor, "batch 3 height width"]:
    """OpenCV's BGR images in the layout of torch's networks; in memory they stay channels-last."""
    return images[..., [2, 1, 0]].contiguous().permute(0, 3, 1, 2).float()
