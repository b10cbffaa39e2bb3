"""A run's page: loss curves, validation figures and the latest predictions."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bbtrain.reports.page import Page, percent
from bbtrain.reports.plots import BLUE, ORANGE, new_figure

PAGE_FILE = "report.html"
LEAST_TRACKS = 5  # With fewer to validate on, no gain can be sure.
Validation = TypeVar("Validation", bound=Mapping[str, Any])
_DETECTION_NOTE = "That is the corners' error over the object's size, with misses and false detections added."
_NIDE_NOTE = (
    "Here that is NIDE: |estimated depth − true depth| / true depth, averaged over a track's frames and "
    "then over the tracks. A model counts only if its gain is 95% sure, and its band stays honest."
)


def flat_numbers(figures: Mapping[str, Any]) -> dict[str, float]:
    return {name: value for name, value in figures.items() if isinstance(value, int | float)}


def best_of(validations: Sequence[Validation]) -> Validation:
    accepted = [each for each in validations if each["step"] == 0 or each.get("accepted", True)]
    return min(accepted or validations[:1], key=lambda validation: validation["error"])


def verdict(start: Validation, best: Validation, latest: Validation) -> str:
    """What fine-tuning gained, in one sentence."""
    tracks = f"{start['tracks']} validation track" + "s" * (start["tracks"] != 1)
    kept = "so the model is handed back as it was given."
    shown = latest if best["step"] == 0 else best
    change = f"from {start['error']:.1%} to {shown['error']:.1%}"
    error = f"{100 * shown['gain_standard_error']:.1f} points"
    if best["step"]:
        return f"Fine-tuning lowered the NIDE of {tracks} {change}, with a standard error of {error}."
    if start["tracks"] < LEAST_TRACKS:
        return f"The data is too little to tell a gain ({tracks}, where {LEAST_TRACKS} are needed), {kept}"
    if latest["overconfident"]:
        return f"The NIDE of {tracks} went {change}, but the band became too narrow, {kept}"
    return f"The NIDE of {tracks} went {change}, which may be chance (the standard error is {error}), {kept}"


def write_training_page(
    path: Path,
    losses: Sequence[Mapping[str, float]],
    validations: Sequence[Mapping[str, Any]],
    pictures: Sequence[tuple[np.ndarray, str]],
) -> None:
    page = Page(f"Run {path.parent.resolve().name}")
    if "curve" in validations[0] and len(validations) > 1:
        add_gain(page, validations[0], best_of(validations), validations[-1])
    figure, (left, right) = new_figure(1, 2, panel_size=(5.0, 3.4))
    for name in [name for name in (losses[0] if losses else ()) if name != "step"]:
        left.plot([row["step"] for row in losses], [row[name] for row in losses], label=name)
    if losses:
        left.legend(fontsize="small")
    left.set(xlabel="step", ylabel="training loss")
    right.plot([row["step"] for row in validations], [100 * row["error"] for row in validations], "o-")
    right.set(xlabel="step", ylabel="validation error (%)", ylim=(0, None))
    meaning = _NIDE_NOTE if "nide" in validations[-1] else _DETECTION_NOTE
    page.figure(figure, f"The run keeps the model with the lowest validation error. {meaning}")
    names = list(dict.fromkeys(name for row in validations for name in flat_numbers(row)))
    page.heading("Validation")
    rows = [[name, *(_cell(name, row.get(name)) for row in validations)] for name in names]
    page.table(rows[0], rows[1:])
    if pictures:
        page.heading(f"Predictions at step {validations[-1]['step']}")
        page.images(pictures)
    page.write(path)


def add_gain(page: Page, start: Validation, best: Validation, latest: Validation) -> None:
    figure, axes = new_figure(panel_size=(7.0, 3.6))
    after = (best, "fine-tuned") if best["step"] else (latest, "the last step, not kept")
    for (validation, label), colour in (((start, "as given"), ORANGE), (after, BLUE)):
        seconds, mean, error = np.reshape(validation["curve"], (-1, 3)).T * [[1], [100], [100]]
        axes.plot(seconds, mean, color=colour, label=label)
        axes.fill_between(seconds, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
    axes.set(xlabel="time since first seen (s)", ylabel="depth error (%)", xlim=(0, None), ylim=(0, None))
    axes.legend()
    page.text(verdict(start, best, latest))
    page.figure(
        figure, "From half and twice the true length. Bands are one standard error of the mean over tracks."
    )


def _cell(name: str, value: float | None) -> str:
    if value is None or isinstance(value, int) or name.endswith(("_deg", "_score")):
        return "" if value is None else f"{value:.6g}"
    return percent(value)
