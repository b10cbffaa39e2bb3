"""Depth error on whole held-out sequences, cheap enough to repeat.

The tracker runs once, with the model as given, and no label guides it. Later heads look again at the
places that it followed; what it missed stays missed, and counts.
"""

import copy
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.dataset import Sequence
from bbtrain.datasets.tracklets import Tracklet
from bbtrain.datasets.training_set import Span
from bbtrain.detectors.detector import Detector
from bbtrain.evaluation.tracking import BASELINE, STARTS, TrackHistory, TrackingScores, run_tracker
from bbtrain.filters.interface import Measurement
from bbtrain.filters.registry import build_estimator
from bbtrain.inference.engine import EstimatorFactory, torch_engine
from bbtrain.inference.replay import run_filter
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.views import aim
from bbtrain.training.features import Clips, encode, measure_clips, stack_clips
from bbtrain.training.heads import Heads

TRACKS_AT_ONCE = 32


class HeldOutTracks:
    def __init__(self, detector: Detector, spans: list[Span]) -> None:
        engine = torch_engine(detector, lambda motion: build_estimator(BASELINE, motion))
        self.classes = detector.classes
        self.scores: list[TrackingScores] = []
        self.tracks: list[tuple[TrackingScores, int, TrackHistory]] = []
        self._tracklets: list[Tracklet] = []
        self._encoded: list[Clips] = []
        for sequence, frames in tqdm(spans, "Tracking held-out sequences", leave=False, unit="sequence"):
            scores = run_tracker(engine, [sequence], frames=slice(frames.start, frames.stop))
            self.scores.append(scores)
            for (_, identity), track in scores.tracklets.items():
                self.tracks.append((scores, identity, track))
                self._tracklets.append(_tracklet(sequence, track))
        if not any(scores.objects for scores in self.scores):
            folder = spans[0].sequence.folder
            raise InputError(
                f"{folder} has no track of the model's classes to score; hold out another sequence"
            )

    def encoded(self, heads: Heads, frozen: bool) -> "HeldOutTracks":
        """The same tracks, with their crops cut for this network's body."""
        held_out = copy.copy(self)
        tracklets = encode(self._tracklets, heads, self.classes, Augmentation(), frozen)
        held_out._encoded = [
            tracklet._replace(
                seen=torch.tensor([step.seen for step in track.steps]),
                world_from_view=tracklet.world_from_view.nan_to_num(),
            )
            for tracklet, (_, _, track) in zip(tracklets, self.tracks, strict=True)
        ]
        return held_out

    def figures(self, heads: Heads, estimator: EstimatorFactory, size_spread: float) -> dict[str, float]:
        """NIDE and the coverage of depth_sigma, averaged over both starts, and the share of frames missed."""
        scores = self._score(heads, estimator, size_spread)
        summary = scores.summary()
        starts = list(summary["estimators"][scores.estimators[0]].values())
        known = [name for name, value in starts[0].items() if value is not None]
        means = {name: float(np.mean([start[name] for start in starts])) for name in known}
        return means | {"missed_share": summary["missed_share"]}

    @torch.no_grad()
    def _score(self, heads: Heads, factory: EstimatorFactory, size_spread: float) -> TrackingScores:
        device = heads.network.symmetry.device
        estimators = {kind.motion: factory(kind.motion).to(device) for kind in self.classes}
        name = next(iter(estimators.values())).name
        results: dict[int, dict[int, np.ndarray]] = {id(scores): {} for scores in self.scores}
        for motion, estimator in estimators.items():
            rows = [row for row, (_, _, track) in enumerate(self.tracks) if track.motion == motion]
            rows.sort(key=lambda row: len(self._encoded[row].dt))
            for first in range(0, len(rows), TRACKS_AT_ONCE):
                part = rows[first : first + TRACKS_AT_ONCE]
                clips = Clips(
                    *(field.to(device) for field in stack_clips([self._encoded[row] for row in part]))
                )
                once = measure_clips(heads, clips)[0]
                measurements = Measurement(*(field.repeat_interleave(len(STARTS), 1) for field in once))
                lengths: Any = [self.tracks[row][2].true_length for row in part]
                guesses = torch.tensor(np.outer(lengths, list(STARTS.values())).ravel(), device=device)
                estimate = run_filter(estimator, measurements, guesses, torch.full_like(guesses, size_spread))
                depths = torch.stack([estimate.depth.T, estimate.depth_sigma.T]).unflatten(1, (len(part), -1))
                for column, row in enumerate(part):
                    scores, identity, _ = self.tracks[row]
                    results[id(scores)][identity] = depths[:, column].cpu().numpy()
        total = TrackingScores([name])
        for scores in self.scores:
            for labelled in scores.objects:
                labelled.take(name, results[id(scores)])
            total.objects += scores.objects
            total.frames += scores.frames
            total.false_frames += scores.false_frames
        return total


def _tracklet(sequence: Sequence, track: TrackHistory) -> Tracklet:
    frames, corners = (
        np.array([step.frame for step in track.steps]),
        np.array([step.corners for step in track.steps]),
    )
    # While a track coasts out of view, its crop stays where it last was; the filter does not look at it.
    placed = np.maximum.accumulate(np.arange(len(frames)) * np.isfinite(corners).all((1, 2)))
    rays, unknown = sequence.camera.unproject(corners[placed]), np.full(len(frames), np.nan)
    return Tracklet(
        sequence, track.class_name, frames, aim(rays), rays * np.nan, unknown[:, None].repeat(3, 1), unknown
    )
