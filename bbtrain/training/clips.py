"""Clips for the filter: reels are filmed once and kept, and every step cuts new clips from them."""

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
from bbtrain.datasets.clips import Reel, crops_of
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
    """Shaped [time, clips, ...] as a batch, and [time, ...] as one filmed reel."""

    kept: Tensor  # What the network's body made of each crop, or the crop itself while the body learns.
    class_index: Int[Tensor, "time *clips"]
    focal: Float[Tensor, "time *clips"]
    camera_focal: Float[Tensor, "time *clips"]  # In the frame's pixels.
    world_from_view: Float[Tensor, "time *clips 4 4"]
    dt: Float[Tensor, "time *clips"]
    seen: Bool[Tensor, "time *clips"]
    corners: Float[Tensor, "time *clips 8 2"]
    sides: Float[Tensor, "time *clips 3"]
    depth: Float[Tensor, "time *clips"]  # NaN where nothing is to be scored.


def film(
    reels: list[Reel], heads: Heads, classes: Sequence[ObjectClass], augmentation: Augmentation, frozen: bool
) -> list[Clips]:
    """Cut every crop, and pass it through the network's body if that is frozen."""
    reels = [replace(reel, views=heads.views(reel)) for reel in reels]
    names, device = [kind.name for kind in classes], heads.network.symmetry.device
    class_index = torch.tensor([names.index(reel.class_name) for reel in reels])
    starts = np.cumsum([0, *(len(reel.frames) for reel in reels)])
    crops = iter(
        tqdm(
            crops_of(reels, heads.crop_size, augmentation),
            "Cutting clips",
            int(starts[-1]),
            False,
            unit="crop",
        )
    )
    store = torch.empty(0)
    while chunk := list(islice(crops, CHUNK)):
        owners, places, images = (np.array(column) for column in zip(*chunk, strict=True))
        kept = torch.from_numpy(images)
        if frozen:
            with torch.no_grad():
                kept = heads.body(kept.to(device), class_index[owners].to(device)).half().cpu()
        if not len(store):
            store = kept.new_empty(int(starts[-1]), *kept.shape[1:])
        store[starts[owners] + places] = kept
    return [
        Clips(
            kept=store[start : start + len(reel.frames)],
            class_index=index.expand(len(reel.frames)),
            focal=torch.tensor(reel.views.focal),
            camera_focal=torch.full((len(reel.frames),), float(reel.sequence.camera.fx)),
            world_from_view=torch.tensor(reel.world_from_view),
            dt=torch.tensor(np.diff(reel.sequence.times[reel.frames], prepend=np.nan)).nan_to_num(0),
            seen=torch.ones(len(reel.frames), dtype=torch.bool),
            corners=torch.tensor(reel.corners(heads.crop_size)).float(),
            sides=torch.tensor(reel.sides).float(),
            depth=torch.tensor(reel.depth),
        )
        for reel, start, index in zip(reels, starts, class_index, strict=False)
    ]


def side_by_side(clips: Sequence[Clips]) -> Clips:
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


def observe(heads: Heads, clips: Clips) -> tuple[Measurement, Tensor]:
    """Head and lift over a batch: the filter's measurements, and the keypoint loss."""
    flat = Clips(*(field.flatten(0, 1) for field in clips))
    if flat.kept.dtype == torch.uint8:
        chunks = zip(flat.kept.split(CHUNK), flat.class_index.split(CHUNK), strict=True)
        # Recomputed on the way back, since the activations of thousands of crops fit no memory.
        kept = torch.cat([checkpoint(heads.body, *chunk, use_reentrant=False) for chunk in chunks])
    else:
        kept = flat.kept.to(next(heads.head.parameters()).dtype)
    shape, anchor = heads.shape(kept, flat.corners, flat.sides, flat.class_index)
    with torch.autocast(kept.device.type, enabled=False):
        numbers = torch.cat([part.flatten(1) for part in shape], 1).double().unflatten(0, clips.dt.shape)
        corners, sigma = numbers[..., :32].unflatten(-1, (2, 8, 2)).unbind(-3)
        sides = Shape(corners, sigma, numbers[..., 32:]).sides
        scale = (clips.focal * heads.crop_size)[..., None, None]
        flat_corners = (corners - (heads.crop_size - 1) / 2) / scale
        size = (flat_corners.amax(-2) - flat_corners.amin(-2)).detach().norm(dim=-1)
        sigma = torch.maximum(sigma / scale, (size * least_sigma(size * clips.camera_focal))[..., None, None])
        lifted = lift_pixels(Camera(None, None, 1, 1, 0, 0), flat_corners, sigma, sides)
        return measure(lifted, sides, clips.world_from_view, clips.dt, clips.seen), anchor


class ClipBatches(torch.utils.data.Dataset):
    """Item n holds, for each motion, the clips of step n and a wrong guess at each one's length."""

    def __init__(self, filmed: dict[str, list[Clips]], clips: int, frames: int, seed: int) -> None:
        self.filmed, self.clips, self.frames, self.seed = filmed, clips, frames, seed

    def __getitem__(self, step: int) -> dict[str, tuple[Clips, Tensor]]:
        rng, batch = np.random.default_rng([self.seed, step]), {}
        for motion, reels in self.filmed.items():
            lengths = np.array([len(reel.dt) for reel in reels])
            chosen = rng.choice(len(reels), self.clips, p=lengths / lengths.sum())
            clips = side_by_side([self._clip(reels[index], rng) for index in chosen])
            wrong = torch.tensor(WRONG_BY ** rng.uniform(-1, 1, self.clips))
            batch[motion] = clips, clips.sides[0, :, 0] * wrong
        return batch

    def _clip(self, reel: Clips, rng: np.random.Generator) -> Clips:
        """A stretch of the reel with some frames dropped, some missed, and now and then a longer gap."""
        rows = np.flatnonzero(rng.random(len(reel.dt)) >= rng.uniform(0, 0.3))
        rows = rows if len(rows) > 1 else np.arange(len(reel.dt))
        first = rng.integers(max(1, len(rows) - self.frames + 1))
        clip = Clips(*(field[rows[first : first + self.frames]] for field in reel))
        times = reel.dt.cumsum(0)[rows[first : first + self.frames]]
        seen = rng.random(len(times)) >= MISSED_SHARE
        if rng.random() < 0.3:
            gap = rng.integers(len(seen))
            seen[gap : gap + len(seen) // 12] = False
        seen[0] = True
        return clip._replace(dt=times.diff(prepend=times[:1]), seen=torch.from_numpy(seen))
