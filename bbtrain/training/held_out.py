"""Depth error on held-out tracks, cheap enough to repeat, and its gain over the model as it was given."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from bbtrain.evaluation.tracking import SETTLING_SECONDS, STARTS
from bbtrain.filters.interface import Measurement
from bbtrain.inference.engine import EstimatorFactory
from bbtrain.inference.replay import run_filter
from bbtrain.reports.training import LEAST_TRACKS
from bbtrain.training.clips import Clips, measure_clips, predict_clips, stack_clips
from bbtrain.training.heads import Heads

TRACKS_AT_ONCE = 64
CURVE_POINTS = 30


class Scored(NamedTuple):
    """One track. The last two have a column for each of `STARTS`."""

    seconds: np.ndarray
    seen: np.ndarray
    error: np.ndarray  # As a share of the true depth.
    sigmas_off: np.ndarray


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
                depth, sigma = (
                    each.unflatten(1, (len(part), -1)) for each in (estimate.depth, estimate.depth_sigma)
                )
                off = (depth - clips.depth[..., None]).abs()
                both = torch.stack([off / clips.depth[..., None], off / sigma]).cpu().numpy()
                for column, track in enumerate(part):
                    error, sigmas_off = both[:, : len(track.dt), column]
                    seconds = (track.dt.cumsum(0) - track.dt[0]).numpy()
                    scored.append(
                        Scored(seconds, track.seen.numpy(), np.nan_to_num(error, nan=1, posinf=1), sigmas_off)
                    )
        return scored


def track_errors(scored: list[Scored]) -> list[float]:
    return [float(track.error.mean()) for track in scored]


def figures_of(scored: list[Scored], given: list[float]) -> dict[str, Any]:
    """`given` holds the `track_errors` of the model as given, and `accepted` whether this one beats it."""
    errors, sigmas_off = (
        np.array(track_errors(scored)),
        np.concatenate([track.sigmas_off for track in scored]),
    )
    late = [track.error[track.seconds >= SETTLING_SECONDS] for track in scored]
    late_errors = [float(each.mean()) for each in late if each.size]
    gain, standard_error = _mean_and_error(np.array(given) - errors)
    return {
        "nide": float(errors.mean()),
        **({"nide_after_5_s": float(np.mean(late_errors))} if late_errors else {}),
        "within_one_sigma": float((sigmas_off < 1).mean()),
        "within_two_sigma": float((sigmas_off < 2).mean()),
        "missed_share": float(1 - np.concatenate([track.seen for track in scored]).mean()),
        "tracks": len(scored),
        "gain": gain,
        "gain_standard_error": standard_error,
        "accepted": len(scored) >= LEAST_TRACKS and gain > max(standard_error, 1e-6),
        "curve": _curve(scored),
    }


def _curve(scored: list[Scored]) -> list[list[float]]:
    """Rows of a track's age in seconds, the mean error at that age, and its standard error."""
    edges = np.linspace(0, np.quantile([track.seconds[-1] for track in scored], 0.75), CURVE_POINTS + 1)
    rows = []
    for start, end in pairwise(edges):
        errors = [track.error[(track.seconds >= start) & (track.seconds < end)] for track in scored]
        if means := [each.mean() for each in errors if each.size]:
            rows.append(
                [round(float(value), 4) for value in ((start + end) / 2, *_mean_and_error(np.array(means)))]
            )
    return rows


def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std() / np.sqrt(max(len(values) - 1, 1)))
