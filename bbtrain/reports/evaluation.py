"""The page of `bbtrain eval`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from bbtrain.reports.cases import LEGEND
from bbtrain.reports.page import NIDE_NOTE, Page, percent
from bbtrain.reports.plots import BAND_NOTE, BLACK, new_figure, plot_band

# The share of a Laplace distribution within k standard deviations is 1 - exp(-k * LAPLACE_RATE).
LAPLACE_RATE = 2**0.5
_DETECTION_COLUMNS = {
    "objects": "Objects",
    "precision": "Precision",
    "recall": "Recall",
    "corner_error": "Corner error",
    "attitude_error_deg": "Attitude error",
    "thrust_error_deg": "Thrust direction error",
    "normalised_depth_error": "Normalised depth error",
    "within_one_sigma": "Within 1σ",
}
_DEPTH_COLUMNS = {
    "nide": "NIDE",
    "nide_after_5_s": "After 5 s",
    "within_one_sigma": "Within 1σ",
    "within_two_sigma": "Within 2σ",
    "position_rmse_m": "Position (m, RMS)",
    "velocity_rmse_m_s": "Velocity (m/s, RMS)",
    "size_error": "Size error",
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
        caption = "Missed objects count as outside. Below the dashed line, the detector is overconfident."
        page.figure(_error_figure(corner_errors, sigmas_off[np.isfinite(sigmas_off)]), caption)
    for title, pictures in worst.items():
        if pictures:
            page.heading(title).text(LEGEND).images(pictures)


def add_tracking(
    page: Page, summary: Mapping[str, Any], curves: Sequence[DepthCurve], start_names: Mapping[str, str]
) -> None:
    page.heading("Depth over whole tracks").text(
        f"Tracks: {summary['tracks']}. Frames missed: {percent(summary['missed_share'])}. "
        f"HOTA: {percent(summary['hota'])}. IDF1: {percent(summary['idf1'])}. "
        f"Identity switches: {summary['identity_switches']}. False detections: {summary['false_detections']}."
    )
    rows = {
        f"{estimator}, from {start_names[start]}": figures
        for estimator, starts in summary["estimators"].items()
        for start, figures in starts.items()
    }
    add_track_figures(page.text(NIDE_NOTE), "Estimator", rows)
    page.figure(_depth_figure(curves), f"Tracks from the worst to the best. {BAND_NOTE}")


def add_track_figures(page: Page, title: str, rows: Mapping[str, Mapping[str, Any]]) -> None:
    _table(page, title, rows, _DEPTH_COLUMNS)


def _table(page: Page, title: str, rows: Mapping[str, Mapping[str, Any]], columns: Mapping[str, str]) -> None:
    cells = ([name, *(_cell(key, row[key]) for key in columns)] for name, row in rows.items())
    page.table([title, *columns.values()], cells)


def _cell(key: str, value: float | None) -> object:
    if key == "objects" or "rmse" in key or value is None:
        return value
    return f"{value:.1f}°" if key.endswith("_deg") else percent(value)


def _error_figure(corner_errors: np.ndarray, sigmas_off: np.ndarray) -> Figure:
    figure, (errors, calibration) = new_figure(1, 2)
    limits = np.linspace(0, 25, 200)
    errors.plot(limits, 100 * np.searchsorted(np.sort(100 * corner_errors), limits) / len(corner_errors))
    errors.set(xlabel="corner error (% of apparent size)", ylabel="objects within (%)", ylim=(0, 101))
    multiples = np.linspace(0, 4, 200)
    observed = np.searchsorted(np.sort(sigmas_off), multiples) / len(sigmas_off)
    expected = 1 - np.exp(-LAPLACE_RATE * multiples)
    calibration.plot(multiples, 100 * observed, label="observed")
    calibration.plot(multiples, 100 * expected, "k--", linewidth=1, label="expected")
    calibration.set(xlabel="predicted standard deviations", ylabel="coordinates within (%)", ylim=(0, 101))
    calibration.legend(loc="lower right", frameon=False)
    return figure


def _depth_figure(curves: Sequence[DepthCurve]) -> Figure:
    columns = min(len(curves), 2)
    figure, axes = new_figure(-(-len(curves) // columns), columns, panel_size=(4.6, 2.8), squeeze=False)
    for panel, curve in zip(axes.flat, curves, strict=False):
        times = curve.times - curve.times[0]
        panel.plot(times, curve.true_depth, color=BLACK, label="truth")
        for label, (depth, sigma) in curve.estimates.items():
            (line,) = panel.plot(times, depth, linewidth=1, label=label)
            plot_band(panel, times, depth, sigma / depth, color=line.get_color())
        panel.set(xlabel="time (s)", ylabel="depth (m)", ylim=(0, 2.4 * curve.true_depth.max()))
        panel.set_title(curve.title, fontsize=9)
    for panel in axes.flat[len(curves) :]:
        panel.set_visible(False)
    axes.flat[0].legend(frameon=False, fontsize=8)
    return figure
