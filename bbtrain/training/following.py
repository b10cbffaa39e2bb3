"""Detect once: the network follows many tracklets side by side, and its features are kept.

As in the tracker, each crop is framed by the network's last result. One framed by the label would give the
depth away. Only the change of direction between two frames comes from the labels.
"""

from dataclasses import replace

import numpy as np
import torch
from tqdm import tqdm

from bbtrain.datasets.appearance import restyle
from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.tracklets import Tracklet
from bbtrain.inference.engine import torch_engine
from bbtrain.runtime.geometry.cuboid import apparent_size
from bbtrain.runtime.geometry.views import Views, aim, cut, looking_along
from bbtrain.runtime.tracking.detections import find
from bbtrain.runtime.tracking.engine import Engine
from bbtrain.runtime.tracking.looking import MIN_REFINER_SCORE
from bbtrain.training.clips import Clips, labelled_clips
from bbtrain.training.heads import Heads

SIDE_BY_SIDE = 64
LOST_AT = 0.5  # The distance from the label's centre, as a share of its size.


class _Follower:
    def __init__(self, tracklet: Tracklet, heads: Heads, engine: Engine, augmentation: Augmentation) -> None:
        self.tracklet, self.heads, self.engine, self.camera = (
            tracklet,
            heads,
            engine,
            tracklet.sequence.camera,
        )
        self.class_index = [kind.name for kind in engine.classes].index(tracklet.class_name)
        # A patch or a backdrop that follows the object for seconds is nothing that a camera sees.
        self.augmentation = replace(augmentation, occlusion=0.0, background=0.0)
        self.facing = looking_along(tracklet.labels.position)
        self.views: list[Views] = []
        self.seen: list[bool] = []
        self.features: list[torch.Tensor] = []
        self.held: np.ndarray | None = None  # The last corners' rays, in the axes of `facing`.

    def crop(self) -> np.ndarray:
        tracklet, place = self.tracklet, len(self.seen)
        image, self.outline = tracklet.sequence.read_image(tracklet.frames[place]), tracklet.outline(place)
        rays = self._acquired(image) if self.held is None else self.held @ self.facing[place].T
        self.views.append(self.heads.framed(aim(rays[None], tracklet.turn), self.camera))
        crop = cut(image, self.camera, self.views[-1], self.heads.crop_size)[0]
        if tracklet.style is None:
            return crop
        return restyle(crop, np.empty((0, 8, 2)), self.augmentation, np.random.default_rng(tracklet.style))

    def take(self, features: torch.Tensor, corners: np.ndarray, score: float) -> None:
        rays = self.views[-1].rays(corners[None], self.heads.crop_size)[0]
        seen = score >= MIN_REFINER_SCORE and self._offsets(self.camera.project(rays)[None])[0] < LOST_AT
        self.held = rays @ self.facing[len(self.seen)] if seen else None
        self.seen.append(bool(seen))
        self.features.append(features)

    def clips(self) -> Clips:
        views = Views(*map(np.concatenate, zip(*self.views, strict=True)))
        clips = labelled_clips(self.tracklet, views, self.heads.crop_size, torch.stack(self.features))
        return clips._replace(
            class_index=torch.full_like(clips.class_index, self.class_index),
            seen=torch.tensor(self.seen),
            length=clips.length.nan_to_num(self.engine.priors[self.tracklet.class_name].length or 1.0),
        )

    def _acquired(self, image: np.ndarray) -> np.ndarray:
        """Rays to start again from: the label's, or the finder's if the label has no more than a box."""
        corners = self.outline
        if not np.isfinite(self.tracklet.labels.corners[len(self.seen)]).any():
            found = find(self.engine, image, self.engine.min_score / 2)
            near = found.corners[
                (found.class_index == self.class_index) & (self._offsets(found.corners) < LOST_AT)
            ]
            corners = near[0] if len(near) else corners
        rays = self.camera.unproject(corners)
        return rays if np.isfinite(rays).any() else np.tile(self.facing[len(self.seen), :, 2], (8, 1))

    def _offsets(self, corners: np.ndarray) -> np.ndarray:
        """How far these cuboids are from the label, in its sizes. Without an outline, in their own."""
        known = self.outline[np.isfinite(self.outline).all(1)]
        if len(known) < 2:
            centre, size = (
                self.camera.project(self.tracklet.labels.position[len(self.seen)]),
                4 * apparent_size(corners),
            )
        else:
            centre, size = known.mean(0), np.hypot(*np.ptp(known, axis=0))
        return np.linalg.norm(corners.mean(1) - centre, axis=1) / (size + 1e-9)


@torch.no_grad()
def follow(tracklets: list[Tracklet], heads: Heads, augmentation: Augmentation, frozen: bool) -> list[Clips]:
    """Each tracklet from its first detection on, with the body's features, or the crops if it learns."""
    engine, device = torch_engine(heads.detector), heads.detector.finder.symmetry.device
    encoded, total = [], sum(len(tracklet.frames) for tracklet in tracklets)
    with tqdm(desc="Detecting", total=total, leave=False, unit="crop", disable=None) as progress:
        for first in range(0, len(tracklets), SIDE_BY_SIDE):
            followers = [
                _Follower(each, heads, engine, augmentation)
                for each in tracklets[first : first + SIDE_BY_SIDE]
            ]
            while active := [each for each in followers if len(each.seen) < len(each.tracklet.frames)]:
                crops = torch.from_numpy(np.stack([each.crop() for each in active]))
                features = heads.body(
                    crops.to(device), torch.tensor([each.class_index for each in active], device=device)
                )
                found = heads.predict(features)
                kept = features.half().cpu() if frozen else crops
                for each, *result in zip(
                    active, kept, found.shape.corners.cpu().numpy(), found.score.tolist(), strict=True
                ):
                    each.take(*result)
                progress.update(len(active))
            encoded += [
                each.clips().rows(slice(each.seen.index(True), None))
                for each in followers
                if sum(each.seen) > 1
            ]
    return encoded
