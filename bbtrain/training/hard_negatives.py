"""Hard negatives: the finder searches a frame, and what it wrongly finds there joins the batch."""

from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torchvision.ops import box_iou, roi_align

from bbtrain.datasets.batches import IGNORE_STRIDE, Crops, Windows
from bbtrain.detectors.finder import Finder, visible_boxes
from bbtrain.runtime.geometry.views import FILL

LEAST_SCORE = 0.1
FALSE_IOU, TRUE_IOU = 0.15, 0.5
MOST_FALSE, MOST_TRUE = 8, 2  # Crops from one search.
FALSE_EMPHASIS = (
    3.0  # They are few among the crops, and the refiner would take any doubtful thing for present.
)


@torch.no_grad()
def with_hard_negatives(finder: Finder, batch: dict[str, Any]) -> dict[str, Any]:
    """The batch without its `search`, and with the false detections there as one window and some crops.

    They take the places of other rows, since a new shape of batch costs the convolutions a new plan.
    """
    batch = dict(batch)
    scene, learning = batch.pop("search"), finder.training
    with torch.autocast(scene.images.device.type, enabled=False):  # Half precision rounds corners by pixels.
        score, class_index, corners = (output[0] for output in finder.eval()(scene.images)[:3])
    finder.train(learning)
    boxes = torch.cat([corners.amin(1), corners.amax(1)], -1)
    sound = (score >= LEAST_SCORE) & boxes.isfinite().all(-1)
    boxes, class_index = boxes[sound], class_index[sound]
    false, true = (flags.nonzero()[:, 0] for flags in match_detections(scene, boxes, class_index))
    if not len(false):
        return batch
    if windows := batch.get("finder"):
        worst = cut_window(scene, boxes[false[0]], windows.images.shape[1])
        batch["finder"] = Windows.joined([Windows(*(part[:-1] for part in windows)), worst])
    if crops := batch.get("refiner"):
        # With true ones among them, the way that these crops are cut says nothing about what they hold.
        rows = torch.cat([false[:MOST_FALSE], true[:MOST_TRUE]])[: len(crops.images) // 2]
        found = cut_crops(
            scene, boxes[rows], class_index[rows], torch.isin(rows, true), crops.images.shape[1]
        )
        batch["refiner"] = Crops(
            *(torch.cat([old[len(new) :], new]) for old, new in zip(crops, found, strict=True))
        )
    return batch


def match_detections(
    scene: Windows, boxes: Float[Tensor, "n 4"], class_index: Int[Tensor, " n"]
) -> tuple[Bool[Tensor, " n"], Bool[Tensor, " n"]]:
    """Which of the detections in one window are surely false, and which surely true."""
    alike = class_index[:, None] == scene.class_index[0]
    overlap = (box_iou(boxes, visible_boxes(scene)[0][0]).nan_to_num() * alike).amax(-1)
    middles = (boxes[:, :2] + boxes[:, 2:]) / 2
    column, row = (middles / IGNORE_STRIDE).long().clamp(0, scene.ignore.shape[1] - 1).unbind(-1)
    in_box = ((scene.boxes[0, :, :2] <= middles[:, None]) & (middles[:, None] <= scene.boxes[0, :, 2:])).all(
        -1
    )
    boxed = (box_iou(boxes, scene.boxes[0]).nan_to_num() * (class_index[:, None] == scene.box_classes[0])) > 0
    false = (overlap < FALSE_IOU) & ~boxed.any(-1) & ~scene.ignore[0, row, column]
    return false, (overlap > TRUE_IOU) | (boxed & in_box).any(-1)


def cut_window(scene: Windows, box: Float[Tensor, " 4"], side: int) -> Windows:
    """The part of one window around a box, with its labels."""
    corner = ((box[:2] + box[2:] - side) / 2).clamp(0, scene.images.shape[1] - side)
    corner = corner // IGNORE_STRIDE * IGNORE_STRIDE
    left, top = corner.long().tolist()
    rows, columns = (slice(start // IGNORE_STRIDE, (start + side) // IGNORE_STRIDE) for start in (top, left))
    return scene._replace(
        images=scene.images[:, top : top + side, left : left + side],
        corners=scene.corners - corner,
        ignore=scene.ignore[:, rows, columns],
        boxes=scene.boxes - corner.repeat(2),
    )


def cut_crops(
    scene: Windows,
    boxes: Float[Tensor, "n 4"],
    class_index: Int[Tensor, " n"],
    present: Bool[Tensor, " n"],
    size: int,
) -> Crops:
    """Crops that frame the boxes as the refiner's do, and teach presence alone."""
    middles = (boxes[:, :2] + boxes[:, 2:]) / 2 + 0.5
    reach = (boxes[:, 2:] - boxes[:, :2]).amax(-1, keepdim=True).clamp(1, scene.images.shape[1]) / FILL / 2
    squares = torch.cat([middles - reach, middles + reach], -1)
    # On a GPU, a repeatable run would have torchvision compile this, at great cost.
    planes = roi_align(scene.images.cpu().permute(0, 3, 1, 2).float(), [squares.cpu()], size, aligned=True)
    images = planes.permute(0, 2, 3, 1).round().to(boxes.device, torch.uint8)
    corners, sides, diagonal = (boxes.new_full((len(boxes), *n), torch.nan) for n in ((8, 2), (3,), ()))
    emphasis = torch.where(present, 1.0, FALSE_EMPHASIS)
    return Crops(images, corners, sides, class_index, present, emphasis, diagonal)
