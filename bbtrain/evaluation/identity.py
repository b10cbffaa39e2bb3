"""The field's measures of identity, HOTA and IDF1, as TrackEval computes them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from trackeval.metrics import HOTA, Identity


class FrameOverlaps(NamedTuple):
    objects: np.ndarray  # The identities of the labels.
    tracks: np.ndarray
    overlaps: np.ndarray  # Intersection over union [objects, tracks].


def identity_figures(sequences: Sequence[Sequence[FrameOverlaps]]) -> dict[str, float]:
    """HOTA and its part for association, averaged over the thresholds, and IDF1 at an overlap of a half."""
    data = [_numbered(frames) for frames in sequences]
    hota, identity = (
        metric.combine_sequences({key: metric.eval_sequence(each) for key, each in enumerate(data)})
        for metric in (HOTA(), Identity({"PRINT_CONFIG": False}))
    )
    figures = {"hota": hota["HOTA"], "association_accuracy": hota["AssA"], "idf1": identity["IDF1"]}
    return {name: float(np.mean(value)) for name, value in figures.items()}


def _numbered(frames: Sequence[FrameOverlaps]) -> dict[str, Any]:
    data: dict[str, Any] = {"similarity_scores": [frame.overlaps for frame in frames]}
    for side, own in (
        ("gt", [each.objects for each in frames]),
        ("tracker", [each.tracks for each in frames]),
    ):
        known = np.unique(np.concatenate(own))
        data[f"{side}_ids"] = [np.searchsorted(known, identities) for identities in own]
        data[f"num_{side}_ids"], data[f"num_{side}_dets"] = len(known), sum(map(len, own))
    return data
