"""A dataset's tracks as batches of crops, for a network and a training loop of the user's own."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from tqdm import tqdm

from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.tracklets import Tracklet, labelled_tracklets
from bbtrain.datasets.training_set import Span
from bbtrain.filters.interface import Measurement, measure
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.views import Views, aim, cut, misaimed
from bbtrain.training.clips import ClipBatches, Clips, labelled_clips, lift_crops

MISAIM = 0.07  # As a tracker errs. A crop that the label framed exactly would give the depth away.


class CropBatch(NamedTuple):
    images: Float[Tensor, "time clips 3 size size"]  # Red, green and blue, from 0 to 1.
    corners: Float[Tensor, "time clips 8 2"]  # The labels', in the crops' pixels.
    sides: Float[Tensor, "time clips 3"]
    depth: Float[Tensor, "time clips"]  # NaN after a short clip's end.
    guess: Float[Tensor, " clips"]  # A wrong length, for the filter to start from.
    clips: Clips

    def measure(self, corners: Tensor, sigma: Tensor, sides: Tensor) -> Measurement:
        """What a filter takes, from predictions shaped as the labels are. Only the sides' ratios count."""
        clips = self.clips
        lifted = lift_crops(clips, self.images.shape[-1], corners, sigma, sides)
        return measure(lifted, sides, clips.world_from_view, clips.dt, clips.seen)


class DatasetClips(torch.utils.data.Dataset):
    """Item n is the batch of step n. All crops are held in memory."""

    def __init__(
        self,
        data: str | Path,
        split: str = "train",
        class_name: str | None = None,
        clips: int = 8,
        frames: int = 100,
        crop_size: int = 48,
        seed: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        dataset, rng, self.device = Dataset.open(data), np.random.default_rng(seed), device
        found = labelled_tracklets([Span(each, range(len(each))) for each in dataset.split(split)])
        found = [each.part(np.isfinite(each.labels.corners).all((1, 2))) for each in found]
        found = [each for each in found if len(each.frames) > 1 and class_name in (None, each.class_name)]
        if not found:
            raise InputError(
                f"The {split} split of {dataset.root} has no track of {class_name or 'any class'} with "
                "corners, times and camera poses; make one with `bbtrain label`."
            )
        shown = tqdm(found, "Cutting crops", leave=False, unit="track", disable=None)
        self._batches = ClipBatches(
            {"": [_cropped(each, crop_size, rng) for each in shown]}, clips, frames, seed
        )

    def __getitem__(self, step: int) -> CropBatch:
        clips, guess = self._batches[step][""]
        clips = Clips(*(field.to(self.device) for field in clips))
        images = clips.features.flip(-1).movedim(-1, 2) / 255
        return CropBatch(images, clips.corners, clips.sides, clips.depth, guess.to(self.device), clips)


def _cropped(tracklet: Tracklet, crop_size: int, rng: np.random.Generator) -> Clips:
    sequence, count = tracklet.sequence, len(tracklet.frames)
    views = aim(sequence.camera.unproject(tracklet.labels.corners))
    views = misaimed(views, rng.normal(0, MISAIM, (count, 3)))
    crops = [
        cut(sequence.read_image(frame), sequence.camera, Views(*(each[[k]] for each in views)), crop_size)
        for k, frame in enumerate(tracklet.frames)
    ]
    return labelled_clips(tracklet, views, crop_size, torch.from_numpy(np.concatenate(crops)))
