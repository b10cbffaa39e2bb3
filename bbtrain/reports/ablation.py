"""The ablation's page: every variant's mean and spread over the seeds."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from bbtrain.reports.page import NIDE_NOTE, Page
from bbtrain.reports.plots import new_figure

COLUMNS = {
    "nide": "NIDE",
    "nide_after_5_s": "after 5 s",
    "within_two_sigma": "within two depth_sigma",
    "corner_error": "corner error",
    "missed_share": "frames missed",
}
Results = Mapping[str, Sequence[Mapping[str, float]]]


def ablation_table(results: Results) -> list[list[str]]:
    """The header, then a row per variant. The spread is the sample standard deviation over the seeds."""
    rows = [["variant", *COLUMNS.values()]]
    for variant, seeds in sorted(results.items()):
        columns = (_values(seeds, name) for name in COLUMNS)
        spreads = (f"{v.mean():.1f}%" + (f" ± {v.std(ddof=1):.1f}" if len(v) > 1 else "") for v in columns)
        rows.append([variant, *(text.replace("nan%", "-") for text in spreads)])
    return rows


def write_ablation_page(path: Path, results: Results, seeds: Sequence[int]) -> None:
    page, (header, *rows) = Page("From pixels to metres"), ablation_table(results)
    page.text(
        f"The test split, from half and twice each true length; seeds {', '.join(map(str, seeds))}. "
        f"A missed frame counts as an error of 100%. {NIDE_NOTE}"
    )
    figure, panels = new_figure(1, 2, panel_size=(5.5, 3.6), sharey=True)
    for panel, name in zip(panels, COLUMNS, strict=False):
        for row, (_, figures) in enumerate(sorted(results.items())):
            values = _values(figures, name)
            panel.barh(row, values.mean(), color="#9ec5e8")
            panel.plot(values, np.full(len(values), row), "k.")
        panel.set(
            xlabel=f"{COLUMNS[name]} (%)", yticks=range(len(rows)), yticklabels=[row[0] for row in rows]
        )
    panels[0].invert_yaxis()
    page.figure(figure, "Bars are means, and dots are seeds.").table(header, rows).write(path)


def _values(seeds: Sequence[Mapping[str, float]], name: str) -> np.ndarray:
    return 100 * np.array([figures.get(name) for figures in seeds], float)
