"""Depth error on held-out tracks, cheap enough to repeat, and its gain over the model as it was given."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from bbtrain.evaluation.track_errors import STARTS, Comparison, States, track_figures
from bbtrain.filters.interface import Estimate, Measurement
from bbtrain.inference.engine import EstimatorFactory
from bbtrain.inference.replay import run_filter
from bbtrain.reports.training import LEAST_TRACKS
from bbtrain.training.clips import Clips, judged, measure_clips, predict_clips, stack_clips
from bbtrain.training.heads import Heads

TRACKS_AT_ONCE = 64
CURVE_POINTS = 30
CONFIDENCE, DRAWS = 0.95, 4000
OUTLIER = 2.5  # Times the root mean square of the changes.
HONEST_COVERAGE, COVERAGE_SLACK = 0.85, 0.02  # The share of the truth within two sigma, and a fall in it.


class Scored(NamedTuple):
    seen: np.ndarray
    starts: list[Comparison]  # Of depths alone, for each of `STARTS`.

    @classmethod
    def of(
        cls, seconds: np.ndarray, seen: np.ndarray, true: np.ndarray, depth: np.ndarray, sigma: np.ndarray
    ) -> "Scored":
        """The last three are [starts, frames]."""
        starts = zip(map(States.of, true), map(States.of, depth), sigma, strict=True)
        return cls(seen, [Comparison(seconds, *start) for start in starts])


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
                measurements = measure_clips(heads, clips, predict_clips(heads, clips))[1]
                guess = clips.length.new_tensor(list(STARTS.values())).outer(clips.length[0]).flatten()
                measurements = Measurement(*(torch.cat([field] * len(STARTS), 1) for field in measurements))
                both = run_filter(estimator(motion), measurements, guess, torch.full_like(guess, size_spread))
                starts = zip(*(field.chunk(len(STARTS), 1) for field in both), strict=True)
                pairs = (judged(heads, clips, Estimate(*start)) for start in starts)
                depths = torch.stack([torch.stack([true, own.depth, own.depth_sigma]) for own, true in pairs])
                for track, own in zip(part, depths.permute(3, 1, 0, 2).cpu().numpy(), strict=True):
                    seconds = (track.dt.cumsum(0) - track.dt[0]).numpy()
                    scored.append(Scored.of(seconds, track.seen.numpy(), *own[..., : len(seconds)]))
        return scored


class Baseline(NamedTuple):
    """How the model did as it was given."""

    errors: list[float]  # On each track.
    coverage: float

    @classmethod
    def of(cls, scored: list[Scored]) -> "Baseline":
        return cls(_errors(scored), _figures(scored)["within_two_sigma"] or 0.0)


def chance_of_gain(gains: np.ndarray) -> float:
    """That the mean gain is positive, by the Bayesian bootstrap.

    A rare, large loss may be missing from a few tracks. So one is added, as large as the largest change,
    unless that is an outlier itself.
    """
    weights = np.random.default_rng(0).exponential(size=(DRAWS, len(gains) + 1))
    loss = min(np.abs(gains).max(), OUTLIER * np.sqrt(np.mean(gains**2)))
    return float((weights @ np.r_[gains, -loss] > 1e-6).mean())


def _errors(scored: list[Scored]) -> list[float]:
    return [float(np.mean([start.nide() for start in track.starts])) for track in scored]


def _figures(scored: list[Scored]) -> dict[str, float | None]:
    return track_figures([start for track in scored for start in track.starts])


def figures_of(scored: list[Scored], given: Baseline) -> dict[str, Any]:
    """`accepted` says whether this model surely beats the given one, with a band that is no less honest."""
    figures, gains = _figures(scored), np.subtract(given.errors, _errors(scored))
    (gain, standard_error), chance = _mean_and_error(gains), chance_of_gain(gains)
    is_honest = (figures["within_two_sigma"] or 0.0) >= min(HONEST_COVERAGE, given.coverage - COVERAGE_SLACK)
    return {
        **{name: value for name, value in figures.items() if value is not None},
        "missed_share": float(1 - np.concatenate([track.seen for track in scored]).mean()),
        "tracks": len(scored),
        "gain": gain,
        "gain_standard_error": standard_error,
        "chance_of_gain": chance,
        "overconfident": not is_honest,
        "accepted": len(scored) >= LEAST_TRACKS and chance >= CONFIDENCE and is_honest,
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
