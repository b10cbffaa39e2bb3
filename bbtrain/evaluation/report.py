"""Scores as `metrics.json` and `report.html`."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from bbtrain.evaluation.detection import DetectionScores
from bbtrain.evaluation.track_errors import START_NAMES
from bbtrain.evaluation.tracking import TrackingScores
from bbtrain.reports.evaluation import DepthCurve, add_detection, add_tracking
from bbtrain.reports.page import Page

VERSION = 1
METRICS, PAGE = "metrics.json", "report.html"
_MOST_CURVES = 6


def write_report(
    folder: Path, subject: dict[str, Any], detection: DetectionScores, tracking: TrackingScores
) -> dict[str, Any]:
    """`subject` says what was scored: at least `model`, `data` and `split`. Returns the metrics."""
    metrics = {"version": VERSION, **subject, "detection": detection.summary()}
    metrics["tracking"] = tracking.summary() if tracking.objects else None
    (folder / METRICS).write_text(json.dumps(metrics, indent=2, allow_nan=False) + "\n", encoding="utf-8")

    page = Page("Evaluation").text("The model {model} on the {split} split of {data}.".format(**subject))
    if tracking.objects:
        add_tracking(page, metrics["tracking"], depth_curves(tracking), START_NAMES)
    else:
        page.text("Depth is not scored: that takes times, camera poses, and labels with tracks and poses.")
    cases = detection.cases
    errors = cases.corner_error[cases.labelled & ~cases.boxed]
    add_detection(page, metrics["detection"], errors, cases.sigmas_off, detection.worst_pictures())
    page.write(folder / PAGE)
    return metrics


def depth_curves(tracking: TrackingScores, count: int = _MOST_CURVES) -> list[DepthCurve]:
    """Tracks at even steps from the worst to the best."""
    name = tracking.estimators[0]
    ranked = sorted(tracking.objects, key=lambda each: -each.nide(name).mean())
    chosen = [ranked[index] for index in np.linspace(0, len(ranked) - 1, min(count, len(ranked)), dtype=int)]
    return [
        DepthCurve(
            f"{each.sequence}: {each.class_name} {each.track}, NIDE {each.nide(name).mean():.1%}",
            np.array(each.times),
            np.array(each.true_depth),
            {
                f"From {START_NAMES[start]}": (each.depth[name][row], each.depth_sigma[name][row])
                for row, start in enumerate(tracking.starts)
            },
        )
        for each in chosen
    ]


def headline(metrics: dict[str, Any]) -> str:
    """The main figures, for a terminal."""
    figures = metrics["detection"]
    names = {"precision": "precision", "recall": "recall", "corner_error": "median corner error"}
    shares = [f"{label} {figures[key]:.1%}" for key, label in names.items() if figures[key] is not None]
    lines = [", ".join([f"{figures['objects']} objects in {figures['frames']} frames", *shares])]
    for name, starts in (metrics["tracking"] or {"estimators": {}})["estimators"].items():
        from_each = (f"{figures['nide']:.1%} from {START_NAMES[start]}" for start, figures in starts.items())
        lines.append(f"NIDE of {name}: {', '.join(from_each)}")
    return "\n".join(lines)
