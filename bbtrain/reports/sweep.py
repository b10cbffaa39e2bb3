"""A sweep's metrics as mean and spread over seeds."""

import csv
import logging
import math
import re
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from bbtrain.reports.page import NIDE_NOTE, Page, figure_png, format_cell
from bbtrain.reports.plots import new_figure
from bbtrain.reports.sweep_folder import JobRecord, find_runs, read_metrics
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.cells import guard_text

MAX_PLOTTED_METRICS = 12
MAX_PLOTTED_SETTINGS = 60


class Spread(NamedTuple):
    """The finite values of one metric over the jobs of one setting."""

    values: np.ndarray
    jobs: int

    @property
    def mean(self) -> float:
        return float(self.values.mean()) if len(self.values) else math.nan

    @property
    def std(self) -> float:
        return float(self.values.std(ddof=1)) if len(self.values) > 1 else math.nan

    def __str__(self) -> str:
        text = format_cell(self.mean) + (f" ± {self.std:.2g}" if len(self.values) > 1 else "")
        return text if len(self.values) == self.jobs else f"{text} ({len(self.values)} of {self.jobs})"


class SweepSummary:
    """Jobs whose keys differ only in `seed` form one setting. Unfinished jobs are counted, not averaged."""

    def __init__(self, folders: list[Path], metric_words: list[str]) -> None:
        self.name = ", ".join(folder.resolve().name for folder in folders)
        runs = [run for folder in folders for run in find_runs(folder)]
        runs.sort(key=lambda run: _natural_order(run[1]))
        self.jobs = [job for _, job in runs]
        names = dict.fromkeys(name for job in self.jobs for name in job.keys if name != "seed")
        self.axes = [name for name in names if len({job.keys.get(name) for job in self.jobs}) > 1]
        self.settings: dict[tuple[str, ...], list[dict[str, float]]] = {}
        for folder, job in runs:
            setting = tuple(job.keys.get(name, "default") for name in self.axes)
            results = read_metrics(folder) if job.status == "done" else {}
            self.settings.setdefault(setting, []).append(results)

        found = dict.fromkeys(name for jobs in self.settings.values() for job in jobs for name in job)
        self.metrics = [name for name in found if any(word in name for word in metric_words or [""])]
        if found and not self.metrics:
            raise InputError(f"No metric matches metric=. The sweep has {', '.join(list(found)[:20])}.")
        self.warnings = []
        if unfinished := sum(job.status != "done" for job in self.jobs):
            self.warnings.append(f"{unfinished} of {len(self.jobs)} jobs did not finish and are in no mean.")
        if not found:
            self.warnings.append("No job left metrics or tracks, so only the jobs' states are shown.")
        for warning in self.warnings:
            logging.getLogger(__name__).warning(warning)

    def spread(self, setting: tuple[str, ...], metric: str) -> Spread:
        values = np.array([job.get(metric, math.nan) for job in self.settings[setting]])
        return Spread(values[np.isfinite(values)], len(values))

    def write(self, folder: Path) -> list[Path]:
        page = Page(f"Summary of {self.name}")
        page.text(f"{len(self.jobs)} jobs of bbtrain {self.jobs[0].verb}, in {len(self.settings)} settings.")
        page.text(NIDE_NOTE + " Errors and shares are fractions here, as in metrics.json.")
        for warning in self.warnings:
            page.warning(warning)
        written = [self._write_csv(folder / "summary.csv")]
        if self.metrics:
            figure = self._figure()
            written.append(folder / "summary.png")
            written[-1].write_bytes(figure_png(figure))
            caption = "Grey: single jobs. Blue: their mean and standard deviation."
            if len(self.metrics) > MAX_PLOTTED_METRICS or len(self.settings) > MAX_PLOTTED_SETTINGS:
                caption += " The table has more than the plot; metric= chooses what is shown."
            page.figure(figure, caption).heading("Mean ± standard deviation over seeds")
            rows = [
                [name, *(self.spread(setting, name) for setting in self.settings)] for name in self.metrics
            ]
            page.table(["metric", *map(self._label, self.settings)], rows)
        page.heading("Jobs").table(
            ["job", "state", "seconds", "keys", "error"],
            [
                [job.name, job.status, job.seconds, _pairs(job.keys, [*self.axes, "seed"]), job.error]
                for job in self.jobs
            ],
        )
        return [*written, page.write(folder / "report.html")]

    def as_text(self) -> str:
        """The headline metrics, or else the jobs' states, for a terminal."""
        rows = [(job.name, job.status) for job in self.jobs]
        if self.metrics:
            rows = []
            for metric in self._headlines():
                rows.append((metric, ""))
                rows += [(f"  {self._label(key)}", str(self.spread(key, metric))) for key in self.settings]
        width = max(len(name) for name, value in rows if value)
        return "\n".join(f"{name:{width}}  {value}".rstrip() for name, value in rows)

    def _label(self, setting: tuple[str, ...]) -> str:
        return _pairs(dict(zip(self.axes, setting, strict=True)), self.axes) or "all jobs"

    def _headlines(self) -> list[str]:
        """Depth errors first, then other errors. What no job changed, such as a count, comes last."""

        def rank(metric: str) -> tuple[bool, ...]:
            distinct = {value for key in self.settings for value in self.spread(key, metric).values}
            return not distinct, len(distinct) < 2, "nide" not in metric, "error" not in metric

        return sorted(self.metrics, key=rank)[:MAX_PLOTTED_METRICS]

    def _write_csv(self, path: Path) -> Path:
        with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
            table = csv.writer(file)
            table.writerow(
                [*map(guard_text, self.axes), "metric", "mean", "std", "min", "max", "count", "jobs"]
            )
            for setting in self.settings:
                for metric in self.metrics:
                    values, jobs = spread = self.spread(setting, metric)
                    ends = [values.min(), values.max()] if len(values) else [math.nan] * 2
                    cells = ["" if math.isnan(x) else f"{x:.8g}" for x in (spread.mean, spread.std, *ends)]
                    table.writerow([*map(guard_text, (*setting, metric)), *cells, len(values), jobs])
        return path

    def _figure(self) -> Figure:
        metrics, settings = self._headlines(), list(self.settings)[:MAX_PLOTTED_SETTINGS]
        columns = min(len(metrics), 3)
        size = (max(4.2, 7 / columns), 1.2 + 0.3 * len(settings))
        figure, axes = new_figure(
            math.ceil(len(metrics) / columns), columns, size, squeeze=False, sharey=True
        )
        for panel, metric in zip(axes.flat, metrics, strict=False):
            for row, setting in enumerate(settings):
                spread = self.spread(setting, metric)
                panel.plot(spread.values, np.full(len(spread.values), row + 0.2), ".", color="0.55")
                panel.errorbar(
                    spread.mean, row, xerr=np.nan_to_num(spread.std), fmt="o", color="C0", capsize=3
                )
            panel.set_title(textwrap.fill(metric, 40), fontsize=10)
            panel.locator_params(axis="x", nbins=5)
        for panel in axes.flat[len(metrics) :]:
            panel.set_visible(False)
        labels = [_shortened(self._label(setting)) for setting in settings]
        axes[0, 0].set_yticks(range(len(settings)), labels)
        axes[0, 0].set_ylim(len(settings) - 0.4, -0.6)
        return figure


def _pairs(keys: dict[str, str], names: list[str]) -> str:
    return " ".join(f"{name}={keys[name]}" for name in names if name in keys)


def _shortened(label: str) -> str:
    return label if len(label) <= 50 else f"{label[:20]}…{label[-29:]}"


def _natural_order(job: JobRecord) -> list[tuple[float, str]]:
    """Numbers by their value and names by the alphabet, with the seed last."""
    values = [job.keys[name] for name in sorted(job.keys, key=lambda name: name == "seed")]
    is_number = re.compile(r"-?\d+\.?\d*(e-?\d+)?", re.ASCII).fullmatch
    return [(float(value), "") if is_number(value) else (math.inf, value) for value in values]
