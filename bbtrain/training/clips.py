"""Clips for the filter. A tracklet's features are computed once, and every step cuts new clips of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from bbtrain.datasets.augment import renumbered, world_from_turned
from bbtrain.datasets.tracklets import Tracklet
from bbtrain.detectors.losses import Shape
from bbtrain.filters.interface import Estimate, Measurement, measure
from bbtrain.geometry.lift import Lifted, lift_pixels
from bbtrain.geometry.trust import trusted
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.views import Views
from bbtrain.runtime.tracking.detections import least_sigma
from bbtrain.training.depth_loss import judged_by_size
from bbtrain.training.heads import Heads, Prediction

CHUNK = 64
MISSED_SHARE = 0.02
WRONG_BY = 2.5  # The guesses at the length lie within this factor of the truth.
RESIZED_BY = 1.5  # And a clip's lengths within this factor of the recorded ones.


class Clips(NamedTuple):
    """Shaped [time, clips, ...] as a batch, and [time, ...] as one tracklet. What is not labelled is NaN."""

    features: Tensor  # What the network's body made of each crop, or the crop itself while the body learns.
    class_index: Int[Tensor, "time *clips"]
    focal: Float[Tensor, "time *clips"]
    camera_focal: Float[Tensor, "time *clips"]  # In the frame's pixels.
    world_from_view: Float[Tensor, "time *clips 4 4"]
    dt: Float[Tensor, "time *clips"]
    seen: Bool[Tensor, "time *clips"]
    corners: Float[Tensor, "time *clips 8 2"]
    sides: Float[Tensor, "time *clips 3"]
    length: Float[Tensor, "time *clips"]  # The class's, where the sides are not labelled.
    offset: Float[Tensor, "time *clips 3"]  # From the camera to the object, in the world's axes.
    thrust: Float[Tensor, "time *clips 3"]

    @property
    def depth(self) -> Float[Tensor, "time *clips"]:
        return self.offset.norm(dim=-1)

    def rows(self, rows: slice | np.ndarray | Tensor) -> "Clips":
        return Clips(*(field[rows] for field in self))

    def resized(self, factor: float) -> "Clips":
        """Lengths times `factor` and times by its root: the same pictures, accelerations and tilts."""
        pose = self.world_from_view.clone()
        pose[..., :3, 3] *= factor
        lengths = {name: factor * getattr(self, name) for name in ("sides", "length", "offset")}
        return self._replace(world_from_view=pose, dt=factor**0.5 * self.dt, **lengths)


def unlabelled_clips(
    features: Tensor, views: Views, times: np.ndarray, world_from_camera: np.ndarray, camera_focal: float
) -> Clips:
    """One track, seen in every frame, of the first class."""
    count, unknown = len(times), torch.full((len(times), 3), torch.nan, dtype=torch.float64)
    return Clips(
        features=features,
        class_index=torch.zeros(count, dtype=torch.long),
        focal=torch.tensor(views.focal),
        camera_focal=torch.full((count,), float(camera_focal)),
        world_from_view=torch.tensor(world_from_turned(world_from_camera, views.camera_from_view)),
        dt=torch.tensor(np.diff(times, prepend=times[0])),
        seen=torch.ones(count, dtype=torch.bool),
        corners=torch.full((count, 8, 2), torch.nan),
        sides=unknown.float(),
        length=unknown[:, 0],
        offset=unknown,
        thrust=unknown,
    )


def labelled_clips(tracklet: Tracklet, views: Views, crop_size: int, features: Tensor) -> Clips:
    sequence, frames, labels = tracklet.sequence, tracklet.frames, tracklet.labels
    clips = unlabelled_clips(
        features, views, sequence.times[frames], sequence.world_from_camera[frames], sequence.camera.fx
    )
    corners = views.pixels(sequence.camera.unproject(labels.corners), crop_size)
    turn = clips.world_from_view[:, :3, :3].numpy() @ views.camera_from_view.swapaxes(1, 2)
    return clips._replace(
        corners=torch.tensor(renumbered(corners, views.camera_from_view)).float(),
        sides=torch.tensor(labels.sides).float(),
        length=torch.tensor(labels.sides[:, 0]),
        offset=torch.tensor(np.einsum("nij,nj->ni", turn, labels.position)),
        thrust=torch.tensor(np.einsum("nij,nj->ni", turn, tracklet.thrust)),
    )


def stack_clips(clips: Sequence[Clips]) -> Clips:
    """One batch. A short clip repeats its last frame, unseen and unscored."""
    lengths = torch.tensor([len(clip.dt) for clip in clips])
    time = torch.arange(int(lengths.max()))
    padded = (clip.rows(time.clamp(max=len(clip.dt) - 1)) for clip in clips)
    batch, real = (
        Clips(*(torch.stack(fields, 1) for fields in zip(*padded, strict=True))),
        time[:, None] < lengths,
    )
    offset = batch.offset.where(real[..., None], torch.nan)
    return batch._replace(seen=batch.seen & real, dt=batch.dt * real, offset=offset)


def predict_clips(heads: Heads, clips: Clips) -> Prediction:
    """The corner head over a batch, whose first two axes become one."""
    features, class_index = clips.features.flatten(0, 1), clips.class_index.flatten()
    if features.dtype != torch.uint8:
        return heads.predict(features.to(next(heads.head.parameters()).dtype))
    chunks = zip(features.split(CHUNK), class_index.split(CHUNK), strict=True)
    # Recomputed on the way back, since the activations of thousands of crops fit no memory.
    return heads.predict(torch.cat([checkpoint(heads.body, *chunk, use_reentrant=False) for chunk in chunks]))


def lift_crops(clips: Clips, crop_size: int, corners: Tensor, sigma: Tensor, sides: Tensor) -> Lifted:
    """Corners and their sigmas are in the crops' pixels."""
    scale = (clips.focal * crop_size)[..., None, None]
    corners = (corners.double() - (crop_size - 1) / 2) / scale
    size = (corners.amax(-2) - corners.amin(-2)).detach().norm(dim=-1)
    least = (size * least_sigma(size * clips.camera_focal))[..., None, None]
    return lift_pixels(Camera(None, None, 1, 1, 0, 0), corners, torch.maximum(sigma / scale, least), sides)


def measure_clips(heads: Heads, clips: Clips, found: Prediction) -> tuple[Measurement, Measurement]:
    """The lifted predictions: as they are, and as the trust head hands them to the filter."""
    with torch.autocast(clips.dt.device.type, enabled=False):
        shape = Shape(*(part.double().unflatten(0, clips.dt.shape) for part in found.shape))
        lifted = corrected = lift_crops(clips, heads.crop_size, shape.corners, shape.sigma, shape.sides)
        if (head := heads.detector.trust) is not None:
            trust = head(found.summary).double().unflatten(0, clips.dt.shape)
            corrected = trusted(lifted, clips.world_from_view[..., 2, :3], trust)
        rest = shape.sides, clips.world_from_view, clips.dt, clips.seen
        return measure(lifted, *rest), measure(corrected, *rest)


def judged(heads: Heads, clips: Clips, estimate: Estimate) -> tuple[Estimate, Float[Tensor, "time clips"]]:
    """With the true depths. What looks alike after a quarter turn has the side of a square as its length."""
    length, width, _ = estimate.sides.unbind(-1)
    is_square = heads.detector.finder.symmetry[clips.class_index] == 4
    found = torch.where(is_square, (length * width).sqrt(), length)
    return judged_by_size(estimate, clips.depth, clips.seen, found / clips.length)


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
            batch[motion] = clips, clips.length[0] * torch.tensor(WRONG_BY ** rng.uniform(-1, 1, self.clips))
        return batch

    def _clip(self, tracklet: Clips, rng: np.random.Generator) -> Clips:
        """A stretch of the tracklet at another size, with some frames dropped and some missed."""
        first = int(rng.choice(np.flatnonzero(tracklet.seen[: max(1, len(tracklet.dt) - self.frames + 1)])))
        later = np.arange(first + 1, len(tracklet.dt))
        rows = np.r_[first, later[rng.random(len(later)) >= rng.uniform(0, 0.2)]][: self.frames]
        clip, times = tracklet.rows(rows), tracklet.dt.cumsum(0)[rows]
        kept = torch.from_numpy(np.r_[True, rng.random(len(rows) - 1) >= MISSED_SHARE])
        clip = clip._replace(dt=times.diff(prepend=times[:1]), seen=clip.seen & kept)
        return clip.resized(RESIZED_BY ** rng.uniform(-1, 1))
