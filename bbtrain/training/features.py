"""Clips for the filter. A tracklet's features are computed once, and every step cuts new clips of them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.utils.checkpoint import checkpoint
from tqdm import tqdm

from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.tracklets import Tracklet, crops_of
from bbtrain.detectors.losses import Shape
from bbtrain.filters.interface import Measurement, measure
from bbtrain.geometry.lift import lift_pixels
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.tracking.detections import least_sigma
from bbtrain.training.heads import Heads

CHUNK = 64
MISSED_SHARE = 0.04
# The guesses at the length lie within this factor of the truth.
WRONG_BY = 2.5


class Clips(NamedTuple):
    """Shaped [time, clips, ...] as a batch, and [time, ...] as one encoded tracklet."""

    features: Tensor  # What the network's body made of each crop, or the crop itself while the body learns.
    class_index: Int[Tensor, "time *clips"]
    focal: Float[Tensor, "time *clips"]
    camera_focal: Float[Tensor, "time *clips"]  # In the frame's pixels.
    world_from_view: Float[Tensor, "time *clips 4 4"]
    dt: Float[Tensor, "time *clips"]
    seen: Bool[Tensor, "time *clips"]
    corners: Float[Tensor, "time *clips 8 2"]
    sides: Float[Tensor, "time *clips 3"]
    depth: Float[Tensor, "time *clips"]  # NaN where nothing is to be scored.


def encode(
    tracklets: list[Tracklet],
    heads: Heads,
    classes: Sequence[ObjectClass],
    augmentation: Augmentation,
    frozen: bool,
) -> list[Clips]:
    """Cut every crop, and pass it through the network's body if that is frozen."""
    tracklets = [replace(tracklet, views=heads.views(tracklet)) for tracklet in tracklets]
    names, device = [kind.name for kind in classes], heads.network.symmetry.device
    class_index = torch.tensor([names.index(tracklet.class_name) for tracklet in tracklets])
    starts = np.cumsum([0, *(len(tracklet.frames) for tracklet in tracklets)])
    crops = iter(
        tqdm(
            crops_of(tracklets, heads.crop_size, augmentation),
            "Cutting clips",
            int(starts[-1]),
            False,
            unit="crop",
        )
    )
    store = torch.empty(0)
    while chunk := list(islice(crops, CHUNK)):
        owners, places, images = (np.array(column) for column in zip(*chunk, strict=True))
        features = torch.from_numpy(images)
        if frozen:
            with torch.no_grad():
                features = heads.body(features.to(device), class_index[owners].to(device)).half().cpu()
        if not len(store):
            store = features.new_empty(int(starts[-1]), *features.shape[1:])
        store[starts[owners] + places] = features
    return [
        Clips(
            features=store[start : start + len(tracklet.frames)],
            class_index=index.expand(len(tracklet.frames)),
            focal=torch.tensor(tracklet.views.focal),
            camera_focal=torch.full((len(tracklet.frames),), float(tracklet.sequence.camera.fx)),
            world_from_view=torch.tensor(tracklet.world_from_view),
            dt=torch.tensor(np.diff(tracklet.sequence.times[tracklet.frames], prepend=np.nan)).nan_to_num(0),
            seen=torch.ones(len(tracklet.frames), dtype=torch.bool),
            corners=torch.tensor(tracklet.corners(heads.crop_size)).float(),
            sides=torch.tensor(tracklet.sides).float(),
            depth=torch.tensor(tracklet.depth),
        )
        for tracklet, start, index in zip(tracklets, starts, class_index, strict=False)
    ]


def stack_clips(clips: Sequence[Clips]) -> Clips:
    """One batch. A short clip repeats its last frame, unseen and unscored."""
    lengths = torch.tensor([len(clip.dt) for clip in clips])
    time = torch.arange(int(lengths.max()))
    padded = (Clips(*(field[time.clamp(max=len(field) - 1)] for field in clip)) for clip in clips)
    batch, real = (
        Clips(*(torch.stack(fields, 1) for fields in zip(*padded, strict=True))),
        time[:, None] < lengths,
    )
    return batch._replace(
        seen=batch.seen & real, dt=batch.dt * real, depth=batch.depth.where(real, torch.nan)
    )


def measure_clips(heads: Heads, clips: Clips) -> tuple[Measurement, Tensor]:
    """Head and lift over a batch: the filter's measurements, and the keypoint loss."""
    flat = Clips(*(field.flatten(0, 1) for field in clips))
    if flat.features.dtype == torch.uint8:
        chunks = zip(flat.features.split(CHUNK), flat.class_index.split(CHUNK), strict=True)
        # Recomputed on the way back, since the activations of thousands of crops fit no memory.
        features = torch.cat([checkpoint(heads.body, *chunk, use_reentrant=False) for chunk in chunks])
    else:
        features = flat.features.to(next(heads.head.parameters()).dtype)
    shape, keypoint_loss = heads.shape(features, flat.corners, flat.sides, flat.class_index)
    with torch.autocast(features.device.type, enabled=False):
        numbers = torch.cat([part.flatten(1) for part in shape], 1).double().unflatten(0, clips.dt.shape)
        corners, sigma = numbers[..., :32].unflatten(-1, (2, 8, 2)).unbind(-3)
        sides = Shape(corners, sigma, numbers[..., 32:]).sides
        scale = (clips.focal * heads.crop_size)[..., None, None]
        flat_corners = (corners - (heads.crop_size - 1) / 2) / scale
        size = (flat_corners.amax(-2) - flat_corners.amin(-2)).detach().norm(dim=-1)
        sigma = torch.maximum(sigma / scale, (size * least_sigma(size * clips.camera_focal))[..., None, None])
        lifted = lift_pixels(Camera(None, None, 1, 1, 0, 0), flat_corners, sigma, sides)
        return measure(lifted, sides, clips.world_from_view, clips.dt, clips.seen), keypoint_loss


ClipBatch = dict[str, tuple[Clips, Tensor]]


class ClipBatches(torch.utils.data.Dataset):
    """Item n holds, for each motion, the clips of step n and a wrong guess at each one's length."""

    def __init__(self, encoded: dict[str, list[Clips]], clips: int, frames: int, seed: int) -> None:
        self.encoded, self.clips, self.frames, self.seed = encoded, clips, frames, seed

    def __getitem__(self, step: int) -> ClipBatch:
        rng, batch = np.random.default_rng([self.seed, step]), {}
        for motion, tracklets in self.encoded.items():
            lengths = np.array([len(tracklet.dt) for tracklet in tracklets])
            chosen = rng.choice(len(tracklets), self.clips, p=lengths / lengths.sum())
            clips = stack_clips([self._clip(tracklets[index], rng) for index in chosen])
            wrong = torch.tensor(WRONG_BY ** rng.uniform(-1, 1, self.clips))
            batch[motion] = clips, clips.sides[0, :, 0] * wrong
        return batch

    def _clip(self, tracklet: Clips, rng: np.random.Generator) -> Clips:
        """A stretch of the tracklet with some frames dropped, some missed, and now and then a longer gap."""
        rows = np.flatnonzero(rng.random(len(tracklet.dt)) >= rng.uniform(0, 0.3))
        rows = rows if len(rows) > 1 else np.arange(len(tracklet.dt))
        first = rng.integers(max(1, len(rows) - self.frames + 1))
        clip = Clips(*(field[rows[first : first + self.frames]] for field in tracklet))
        times = tracklet.dt.cumsum(0)[rows[first : first + self.frames]]
        seen = rng.random(len(times)) >= MISSED_SHARE
        if rng.random() < 0.3:
            gap = rng.integers(len(seen))
            seen[gap : gap + len(seen) // 12] = False
        seen[0] = True
        return clip._replace(dt=times.diff(prepend=times[:1]), seen=torch.from_numpy(seen))
