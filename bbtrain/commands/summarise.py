"""`bbtrain summarise`: a sweep as a table and a plot."""

from pathlib import Path

from omegaconf import DictConfig

from bbtrain.commands.closing import announce
from bbtrain.formats.staging import staged_folder
from bbtrain.reports.sweep import SweepSummary


def run(config: DictConfig) -> None:
    words = [config.metric] if isinstance(config.metric, str) else list(config.metric or [])
    summary = SweepSummary(Path(config.sweep), words)
    out = Path(config.out)
    with staged_folder(out) as folder:
        written = summary.write(folder)
    print(summary.as_text())
    announce(out / path.name for path in written)
