"""`bbtrain reproduce`."""

import json
from pathlib import Path

from tqdm import tqdm

from bbtrain.commands.closing import announce
from bbtrain.evaluation.paper.cases import paper_cases
from bbtrain.evaluation.paper.page import reproduction_page
from bbtrain.evaluation.paper.trials import run_case
from bbtrain.filters.registry import ESTIMATORS
from bbtrain.formats.staging import staged_folder
from bbtrain.settings.verbs import Reproduce


def run(config: Reproduce) -> None:
    out = Path(config.out)
    with staged_folder(out) as folder:
        results = [
            (case, {name: run_case(case, name, config.draws, config.seed) for name in ESTIMATORS})
            for case in tqdm(paper_cases(), desc="Simulating", unit="case", disable=None)
        ]
        nide = {case.title: {name: float(own[name].nide.mean()) for name in own} for case, own in results}
        (folder / "metrics.json").write_text(json.dumps({"nide": nide}, indent=2) + "\n", encoding="utf-8")
        reproduction_page(results, config.draws, config.seed).write(folder / "report.html")
    announce([out / "report.html", out / "metrics.json"])
