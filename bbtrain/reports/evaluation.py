"""The page of `bbtrain eval`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from bbtrain.reports.cases import LEGEND
from bbtrain.reports.page import Page
from bbtrain.reports.plots import new_figure

# The share of a Laplace distribution within k standard deviations is 1 - exp(-k * LAPLACE_RATE).
LAPLACE_RATE = 2**0.5
_DETECTION_COLUMNS = {
    "objects": ("Objects", "{}"),
    "precision": ("Precision", "{:.1%}"),
    "recall": ("Recall", "{:.1%}"),
    "corner_error": ("Corners", "{:.1%}"),
    "attitude_error_deg": ("Attitude", "{:.1f}°"),
    "thrust_error_deg": ("Thrust direction", "{:.1f}°"),
    "normalised_depth_error": ("Normalised depth", "{:.1%}"),
    "within_one_sigma": ("Within 1σ", "{:.0%}"),
}
_DEPTH_COLUMNS = {
    "nide": ("NIDE", "{:.3f}"),
    "nide_after_5_s": ("After 5 s", "{:.3f}"),
    "within_one_sigma": ("Within 1σ", "{:.0%}"),
    "within_two_sigma": ("Within 2σ", "{:.0%}"),
}


class DepthCurve(NamedTuple):
    title: str
    times: np.ndarray
    true_depth: np.ndarray
    estimates: Mapping[str, tuple[np.ndarray, np.ndarray]]  # Depth and its sigma, by legend.


def add_detection(
    page: Page,
    summary: Mapping[str, Any],
    corner_errors: np.ndarray,
    sigmas_off: np.ndarray,
    worst: Mapping[str, Sequence[tuple[np.ndarray, str]]],
) -> None:
    """`corner_errors` has one value per labelled object, NaN if it was missed."""
    page.heading("Detection").text(
        f"Each of {summary['frames']} frames is taken on its own. Errors are medians over the objects found; "
        "that of the corners is a share of the object's apparent size."
    )
    groups = {"All": summary, "24 px and larger": summary["from_24_px"]}
    groups |= {f"{name} px": figures for name, figures in summary["by_size_px"].items()}
    _table(page, "Apparent size", groups, _DETECTION_COLUMNS)
    if len(summary["by_class"]) > 1:
        _table(page, "Class", summary["by_class"], _DETECTION_COLUMNS)
    if np.isfinite(corner_errors).any():
        caption = "A missed object is never within. Below the dashed line, the detector is too sure."
        page.figure(_error_figure(corner_errors, sigmas_off[np.isfinite(sigmas_off)]), caption)
    for title, pictures in worst.items():
        if pictures:
            page.heading(title).text(LEGEND).images(pictures)


def add_tracking(page: Page, summary: Mapping[str, Any], curves: Sequence[DepthCurve]) -> None:
    page.heading("Depth over whole tracks").text(
        f"Tracks: {summary['tracks']}. "
        f"Frames missed: {summary['missed_share']:.1%}, each counted as an error of 1. "
        f"Identity switches: {summary['identity_switches']}. False detections: {summary['false_detections']}."
    )
    rows = {
        f"{estimator}, from {start} the true length": figures
        for estimator, starts in summary["estimators"].items()
        for start, figures in starts.items()
    }
    _table(page, "Estimator", rows, _DEPTH_COLUMNS)
    page.figure(
        _depth_figure(curves), "Tracks from the worst to the best. Bands are one depth_sigma wide each way."
    )


def _table(
    page: Page, title: str, rows: Mapping[str, Mapping[str, Any]], columns: Mapping[str, tuple[str, str]]
) -> None:
    page.table(
        [title, *(heading for heading, _ in columns.values())],
        [
            [
                name,
                *(
                    None if row[key] is None else style.format(row[key])
                    for key, (_, style) in columns.items()
                ),
            ]
            for name, row in rows.items()
        ],
    )


def _error_figure(corner_errors: np.ndarray, sigmas_off: np.ndarray) -> Figure:
    figure, (errors, calibration) = new_figure(1, 2)
    limits = np.linspace(0, 25, 200)
    errors.plot(limits, 100 * np.searchsorted(np.sort(100 * corner_errors), limits) / len(corner_errors))
    errors.set(xlabel="Corner error, % of apparent size", ylabel="Objects within, %", ylim=(0, 101))
    multiples = np.linspace(0, 4, 200)
    calibration.plot(
        multiples, 100 * np.searchsorted(np.sort(sigmas_off), multiples) / len(sigmas_off), label="Found"
    )
    calibration.plot(
        multiples, 100 * (1 - np.exp(-LAPLACE_RATE * multiples)), "k--", linewidth=1, label="Due"
    )
    calibration.set(xlabel="Predicted standard deviations", ylabel="Coordinates within, %", ylim=(0, 101))
    calibration.legend(loc="lower right", frameon=False)
    return figure


def _depth_figure(curves: Sequence[DepthCurve]) -> Figure:
    columns = min(len(curves), 2)
    figure, axes = new_figure(-(-len(curves) // columns), columns, panel_size=(4.6, 2.8), squeeze=False)
    for panel, curve in zip(axes.flat, curves, strict=False):
        times = curve.times - curve.times[0]
        panel.plot(times, curve.true_depth, "k", label="Truth")
        for label, (depth, sigma) in curve.estimates.items():
            panel.plot(times, depth, linewidth=1, label=label)
            panel.fill_between(times, depth - sigma, depth + sigma, alpha=0.15)
        panel.set(xlabel="Time, s", ylabel="Depth, m", ylim=(0, 2.4 * curve.true_depth.max()))
        panel.set_title(curve.title, fontsize=9)
    for panel in axes.flat[len(curves) :]:
        panel.set_visible(False)
    axes.flat[0].legend(frameon=False, fontsize=8)
    return figure
