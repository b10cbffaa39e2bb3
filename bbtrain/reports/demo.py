"""The demo's page: the tracked video, and depth against the truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bbtrain.reports.page import NIDE_NOTE, Page, percent
from bbtrain.reports.plots import BAND_NOTE, BLACK, BLUE, ORANGE, new_figure, plot_band
from bbtrain.reports.training import add_gain

MOST_PLOTTED = 6


@dataclass(frozen=True)
class DemoStep:
    purpose: str
    command: str
    seconds: float


@dataclass(frozen=True)
class DemoFlight:
    """Results are by estimator: the bundle's, then the one that trusts the guess."""

    name: str
    length: float
    times: np.ndarray
    true_depth: np.ndarray
    depth: dict[str, np.ndarray]  # [starts, frames]; NaN where the drone was missed.
    depth_sigma: dict[str, np.ndarray]
    nide: dict[str, float]
    settled_nide: dict[str, float]  # After the first five seconds.

    @property
    def tracked_share(self) -> float:
        return float(np.isfinite(next(iter(self.depth.values()))).mean())


@dataclass(frozen=True)
class Tuning:
    metrics: dict[str, Any]  # Of the fine-tuning's run.
    nide_before: float  # On the test flights.


def demo_page(
    flights: Sequence[DemoFlight],
    starts: Sequence[str],
    video: Path,
    steps: Sequence[DemoStep],
    seed: int,
    tuning: Tuning | None = None,
) -> Page:
    """The first flight is the one in the video."""
    estimator, baseline = flights[0].depth
    errors = {name: np.mean([flight.nide[name] for flight in flights]) for name in (estimator, baseline)}
    page = Page("Depth in metres from one camera")
    page.text(
        "A picture does not say whether a drone is small and near or large and far; its motion does. "
        f"On simulated drones never seen in training, and told a length that is {' or '.join(starts)} the "
        f"true one, the tracker's depth was off by {percent(errors[estimator])} on average. "
        f"Trusting that guess ({baseline}) was off by {percent(errors[baseline])}."
    )
    if errors[estimator] >= errors[baseline]:
        page.warning("The tracker did no better than the guess. Give the demo more minutes= and looks=.")
    length = flights[0].length
    page.video(
        video,
        f"{flights[0].name}: the drone is {length:.2f} m long, and the tracker was told {2 * length:.2f} m.",
    )

    page.heading("Depth against the truth")
    caption = f"{BAND_NOTE} A gap is where the drone was missed."
    page.figure(_depth_figure(flights[:MOST_PLOTTED], starts), caption)
    page.text(
        f"{NIDE_NOTE} The table averages both guesses. "
        f"The error of {baseline} comes from the guess: it needs to be told the true length."
    )
    header = ["Flight", "Length (m)", "Tracked", f"NIDE of {estimator}", "After 5 s", f"NIDE of {baseline}"]
    shares = [
        (flight.tracked_share, flight.nide[estimator], flight.settled_nide[estimator], flight.nide[baseline])
        for flight in flights
    ]
    rows = [[f.name, f"{f.length:.2f}", *map(percent, row)] for f, row in zip(flights, shares, strict=True)]
    page.table(header, rows)

    if tuning:
        page.heading("What fine-tuning through the filter gained")
        page.text(f"The NIDE above went from {percent(tuning.nide_before)} to {percent(errors[estimator])}.")
        add_gain(page, *(tuning.metrics[name] for name in ("start", "best", "last")))

    page.heading("What was run")
    page.text(f"Everything here is simulated, with seed {seed}. For your own drone, begin at bbtrain label.")
    page.table(["Step", "Time (s)"], ([step.purpose, round(step.seconds)] for step in steps))
    return page.code("\n".join(step.command for step in steps))


def _depth_figure(flights: Sequence[DemoFlight], starts: Sequence[str]) -> Figure:
    figure, axes = new_figure(len(flights), len(starts), panel_size=(5.0, 2.5), squeeze=False, sharey="row")
    for flight, row in zip(flights, axes, strict=True):
        estimator, baseline = flight.depth
        for index, (start, panel) in enumerate(zip(starts, row, strict=True)):
            depth, guessed = flight.depth[estimator][index], flight.depth[baseline][index]
            plot_band(panel, flight.times, depth, flight.depth_sigma[estimator][index] / depth, color=BLUE)
            panel.plot(flight.times, flight.true_depth, color=BLACK, lw=2, label="truth")
            panel.plot(flight.times, depth, color=BLUE, lw=1.4, label=estimator)
            panel.plot(flight.times, guessed, "--", color=ORANGE, lw=1.2, label=baseline)
            panel.set_title(f"{flight.name}, from {start} the true length", loc="left", fontsize=10)
            panel.set(xlabel="time (s)", ylim=(0, 2.4 * flight.true_depth.max()))
        row[0].set_ylabel("depth (m)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure
