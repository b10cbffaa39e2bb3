"""Videos without labels, of an object whose size is known. The model's own tracker finds it in them."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from bbtrain.datasets.importers.clips import find_clips
from bbtrain.filters.registry import build_estimator
from bbtrain.formats.frames import open_frames
from bbtrain.inference.engine import torch_engine
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.views import Views, aim, cut
from bbtrain.runtime.io.camera_path import CameraPath
from bbtrain.runtime.tracking.engine import Engine
from bbtrain.runtime.tracking.pipeline import track_frames
from bbtrain.runtime.tracking.tracker import Tracker, TrackerSettings
from bbtrain.training.clips import CHUNK, Clips, unlabelled_clips
from bbtrain.training.heads import Heads

LEAST_SECONDS = 3.0  # A shorter track cannot show its size.

log = logging.getLogger(__name__)


class _Sighting(NamedTuple):
    time: float
    score: float
    class_name: str
    camera_focal: float
    view: Views
    crop: np.ndarray


@dataclass(frozen=True)
class SizedVideos:
    source: Path  # A video, or a folder of them.
    camera: Camera
    path: CameraPath
    size: float | Mapping[str, float]  # The length in metres, or one for each class that the videos show.

    @property
    def files(self) -> list[Path]:
        return [clip.path for clip in find_clips(self.source)]

    def fingerprint(self) -> str:
        """A hash of the names and sizes. Pixels are not read."""
        listed = [(file.name, file.stat().st_size) for file in self.files]
        return hashlib.sha256(repr(listed).encode()).hexdigest()[:16]

    def follow(self, heads: Heads, frozen: bool) -> list[Clips]:
        """Each video's best track, with the body's features, or the crops if it learns."""
        found, engine = [], torch_engine(heads.detector, partial(build_estimator, "fixed_size"))
        for file in tqdm(self.files, "Tracking", leave=False, unit="video", disable=None):
            if sightings := self._best_track(file, engine, heads):
                found.append(self._clips(sightings, heads, frozen))
            else:
                log.warning(f"{file} is left out: the model follows nothing in it for {LEAST_SECONDS:g} s.")
        if not found:
            raise InputError(f"The model follows nothing in {self.source}; train it on such footage first.")
        return found

    def _length(self, class_name: str) -> float | None:
        return self.size.get(class_name) if isinstance(self.size, Mapping) else self.size

    def _best_track(self, file: Path, engine: Engine, heads: Heads) -> list[_Sighting]:
        frames = open_frames(file)
        if not frames.timed:
            raise InputError(f"The frames of {file} have no times; give source= videos.")
        sizes = {name: self._length(name) or 1.0 for name in engine.priors}
        tracker, by_track = Tracker(engine, self.camera, TrackerSettings(sizes)), defaultdict(list)
        for frame, tracks in track_frames(tracker, frames, self.path):
            for track in tracks:
                if track.confirmed and track.detection and self._length(track.class_name):
                    view = heads.framed(aim(tracker.camera.unproject(track.corners[None])), tracker.camera)
                    crop = cut(frame.image, tracker.camera, view, heads.crop_size)[0]  # type: ignore[arg-type]
                    seen = float(frame.time or 0), track.detection.score, track.class_name, tracker.camera.fx
                    by_track[track.id].append(_Sighting(*seen, view, crop))
        lasting = [own for own in by_track.values() if own[-1].time - own[0].time >= LEAST_SECONDS]
        return max(lasting, key=lambda own: sum(each.score for each in own), default=[])

    @torch.no_grad()
    def _clips(self, sightings: list[_Sighting], heads: Heads, frozen: bool) -> Clips:
        times, _, names, focals, views, crops = zip(*sightings, strict=True)
        count, name, device = len(times), names[0], heads.detector.finder.symmetry.device
        views = Views(*map(np.concatenate, zip(*views, strict=True)))
        features = torch.from_numpy(np.stack(crops))
        class_index = torch.full((count,), list(heads.detector.priors).index(name))
        if frozen:
            chunks = zip(features.split(CHUNK), class_index.split(CHUNK), strict=True)
            features = torch.cat([heads.body(a.to(device), b.to(device)).half().cpu() for a, b in chunks])
        clips = unlabelled_clips(features, views, np.array(times), self.path(np.array(times)), focals[0])
        return clips._replace(class_index=class_index, length=clips.length.nan_to_num(self._length(name)))


def split_videos(tracks: list[Clips], val_share: float, frames: int) -> tuple[list[Clips], list[Clips]]:
    """All but the end of the footage, and that end in pieces of at least so many frames."""
    counts = np.array([len(track.dt) for track in tracks])
    cuts = (round((1 - val_share) * counts.sum()) - counts.cumsum() + counts).clip(0, counts)
    # A video goes to one side as a whole, unless both of its parts are long enough.
    cuts = np.where(np.minimum(cuts, counts - cuts) < frames, counts * (2 * cuts > counts), cuts)
    training = [track.rows(slice(cut)) for track, cut in zip(tracks, cuts, strict=True) if cut]
    return training, [
        track.rows(rows)
        for track, cut, count in zip(tracks, cuts, counts, strict=True)
        if cut < count
        for rows in np.array_split(np.arange(cut, count), max(1, (count - cut) // frames))
    ]
