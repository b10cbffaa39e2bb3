"""Depth error on held-out tracks, cheap enough to repeat, and its gain over the model as it was given."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from bbtrain.evaluation.track_errors import STARTS, Comparison, States, track_figures
from bbtrain.filters.interface import Measurement
from bbtrain.inference.engine import EstimatorFactory
from bbtrain.inference.replay import run_filter
from bbtrain.reports.training import LEAST_TRACKS
from bbtrain.training.clips import Clips, measure_clips, predict_clips, stack_clips
from bbtrain.training.heads import Heads

TRACKS_AT_ONCE = 64
CURVE_POINTS = 30


class Scored(NamedTuple):
    seen: np.ndarray
    starts: list[Comparison]  # Of depths alone, for each of `STARTS`.

    @classmethod
    def of(
        cls, seconds: np.ndarray, seen: np.ndarray, true: np.ndarray, depth: np.ndarray, sigma: np.ndarray
    ) -> "Scored":
        """The last two are [starts, frames]."""
        pairs = zip(depth, sigma, strict=True)
        return cls(seen, [Comparison(seconds, States.of(true), States.of(own), band) for own, band in pairs])


class HeldOutTracks:
    def __init__(self, encoded: dict[str, list[Clips]]) -> None:
        self.encoded = {
            motion: sorted(tracks, key=lambda each: len(each.dt)) for motion, tracks in encoded.items()
        }

    def __len__(self) -> int:
        return sum(map(len, self.encoded.values()))

    @torch.no_grad()
    def score(self, heads: Heads, estimator: EstimatorFactory, size_spread: float) -> list[Scored]:
        device, scored = heads.detector.finder.symmetry.device, []
        for motion, tracks in self.encoded.items():
            for first in range(0, len(tracks), TRACKS_AT_ONCE):
                part = tracks[first : first + TRACKS_AT_ONCE]
                clips = Clips(*(field.to(device) for field in stack_clips(part)))
                once = measure_clips(heads, clips, predict_clips(heads, clips))[1]
                measurements = Measurement(*(field.repeat_interleave(len(STARTS), 1) for field in once))
                guess = clips.length[0].outer(clips.length.new_tensor(list(STARTS.values()))).flatten()
                estimate = run_filter(
                    estimator(motion), measurements, guess, torch.full_like(guess, size_spread)
                )
                both = torch.stack([estimate.depth, estimate.depth_sigma]).unflatten(2, (len(part), -1))
                for track, own in zip(part, both.permute(2, 0, 3, 1).cpu().numpy(), strict=True):
                    known = (track.dt.cumsum(0) - track.dt[0]), track.seen, track.depth
                    scored.append(Scored.of(*(each.numpy() for each in known), *own[..., : len(track.dt)]))
        return scored


def track_errors(scored: list[Scored]) -> list[float]:
    return [float(np.mean([start.nide() for start in track.starts])) for track in scored]


def figures_of(scored: list[Scored], given: list[float]) -> dict[str, Any]:
    """`given` holds the `track_errors` of the model as given, and `accepted` whether this one beats it."""
    figures = track_figures([start for track in scored for start in track.starts])
    gain, standard_error = _mean_and_error(np.subtract(given, track_errors(scored)))
    return {
        **{name: value for name, value in figures.items() if value is not None},
        "missed_share": float(1 - np.concatenate([track.seen for track in scored]).mean()),
        "tracks": len(scored),
        "gain": gain,
        "gain_standard_error": standard_error,
        "accepted": len(scored) >= LEAST_TRACKS and gain > max(standard_error, 1e-6),
        "curve": _curve(scored),
    }


def _curve(scored: list[Scored]) -> list[list[float]]:
    """Rows of a track's age in seconds, the mean error at that age, and its standard error."""
    edges = np.linspace(
        0, np.quantile([track.starts[0].times[-1] for track in scored], 0.75), CURVE_POINTS + 1
    )
    rows = []
    for start, end in pairwise(edges):
        errors = [np.mean([each.nide(start, end) for each in track.starts]) for track in scored]
        if means := [each for each in errors if np.isfinite(each)]:
            rows.append(
                [round(float(value), 4) for value in ((start + end) / 2, *_mean_and_error(np.array(means)))]
            )
    return rows


def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std() / np.sqrt(max(len(values) - 1, 1)))
