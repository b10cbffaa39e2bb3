"""The page of `bbtrain reproduce`."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from bbtrain.evaluation.paper.cases import Case
from bbtrain.evaluation.paper.trials import Outcome
from bbtrain.reports.page import NIDE_NOTE, Page
from bbtrain.reports.plots import new_figure

Results = Sequence[tuple[Case, Mapping[str, Outcome]]]

DIFFERENCES = (
    "Nothing here is tuned to agree with the paper, and its real recordings are not at hand, so expect the "
    "figures to differ. The simulated noise is white and exactly as large as the paper's filters assume, "
    "whereas a real detector's errors may be smaller than those settings, and last for many frames. That "
    "matters most to bearing_box_paper: it has the noisy normalised position in its measurement matrix, "
    "so white noise keeps pulling the length towards zero. The baselines' paths decide how much the camera's "
    "motion reveals, and ours need not be as kind as the paper's. bearing_box and size_bank are not "
    "in the paper; they run with their defaults, from the same guess."
)


def reproduction_page(results: Results, seeds: int, seed: int) -> Page:
    page = Page("The paper's experiments, simulated")
    page.text(f"NIDE as mean ± standard deviation over {seeds} draws of the noise, from seed {seed}.")
    page.text(NIDE_NOTE)
    names = list(results[0][1])
    page.table(
        ["case", *names],
        ([case.title, *(_cell(case, name, own[name]) for name in names)] for case, own in results),
    )
    page.text(DIFFERENCES)
    page.text("The paper's KITTI column needs real detections: see docs/figures/estimators.md.")
    for case, outcomes in results:
        page.heading(case.title).text(f"In the paper: {case.paper_says}").text(case.note)
        page.figure(_curves(case, outcomes), "Medians over the draws, with the middle half shaded.")
    return page


def _cell(case: Case, name: str, outcome: Outcome) -> str:
    published = f" (paper {case.published[name]:.1%})" if name in case.published else ""
    return f"{outcome.nide.mean():.1%} ± {outcome.nide.std():.1%}{published}"


def _curves(case: Case, outcomes: Mapping[str, Outcome]) -> Figure:
    truth = case.scenario
    figure, ((plan, error), (length, consistency)) = new_figure(2, 2, panel_size=(4.8, 2.8))
    for path, label, colour in ((truth.position, "target", "black"), (truth.camera, "camera", "grey")):
        plan.plot(*path[:, :2].T, color=colour, marker="o", markevery=[0], label=label)
    plan.set(xlabel="x (m)", ylabel="y (m)")
    plan.axis("equal")
    plan.legend()
    for name, outcome in outcomes.items():
        for axes, values in (
            (error, 100 * outcome.depth_error),
            (length, outcome.length),
            (consistency, outcome.nees),
        ):
            low, middle, high = np.percentile(values, [25, 50, 75], axis=1)
            (line,) = axes.plot(truth.times, middle, lw=1.2, label=name)
            axes.fill_between(truth.times, low, high, color=line.get_color(), alpha=0.2, lw=0)
    length.axhline(truth.sides[0], color="black", ls=":")
    consistency.axhline(1, color="black", ls=":")
    error.set(xlabel="seconds", ylabel="depth error (%)", ylim=(0, 120))
    length.set(xlabel="seconds", ylabel="length (m)", ylim=(0, 1.5 * case.guess * truth.sides[0]))
    consistency.set(xlabel="seconds", ylabel="NEES", yscale="log", ylim=(1e-2, 1e6))
    figure.legend(*error.get_legend_handles_labels(), loc="outside lower center", ncols=len(outcomes))
    return figure
