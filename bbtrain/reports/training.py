"""A run's page: loss curves, validation figures and the latest predictions."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bbtrain.reports.page import NIDE_NOTE, Page, percent
from bbtrain.reports.plots import new_figure

PAGE_FILE = "report.html"
_DETECTION_NOTE = "That is the corners' error over the object's size, with misses and false detections added."


def flat_numbers(figures: Mapping[str, Any]) -> dict[str, float]:
    return {name: value for name, value in figures.items() if isinstance(value, int | float)}


def write_training_page(
    path: Path,
    losses: Sequence[Mapping[str, float]],
    validations: Sequence[Mapping[str, Any]],
    pictures: Sequence[tuple[np.ndarray, str]],
) -> None:
    page = Page(f"Run {path.parent.resolve().name}")
    figure, (left, right) = new_figure(1, 2, panel_size=(5.0, 3.4))
    for name in [name for name in (losses[0] if losses else ()) if name != "step"]:
        left.plot([row["step"] for row in losses], [row[name] for row in losses], label=name)
    if losses:
        left.legend(fontsize="small")
    left.set(xlabel="step", ylabel="training loss")
    right.plot([row["step"] for row in validations], [100 * row["error"] for row in validations], "o-")
    right.set(xlabel="step", ylabel="validation error (%)", ylim=(0, None))
    meaning = f"Here that is NIDE. {NIDE_NOTE}" if "nide" in validations[-1] else _DETECTION_NOTE
    page.figure(figure, f"The run keeps the model with the lowest validation error. {meaning}")
    names = list(dict.fromkeys(name for row in validations for name in flat_numbers(row)))
    page.heading("Validation")
    rows = [[name, *(_cell(name, row.get(name)) for row in validations)] for name in names]
    page.table(rows[0], rows[1:])
    if pictures:
        page.heading(f"Predictions at step {validations[-1]['step']}")
        page.images(pictures)
    page.write(path)


def _cell(name: str, value: float | None) -> str:
    if value is None or isinstance(value, int) or name.endswith(("_deg", "_score")):
        return "" if value is None else f"{value:.6g}"
    return percent(value)
