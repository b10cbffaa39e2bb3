"""`bbtrain summarise`: a sweep as a table and a plot."""

from pathlib import Path

from bbtrain.commands.closing import announce
from bbtrain.formats.staging import staged_folder
from bbtrain.reports.sweep import SweepSummary
from bbtrain.settings.verbs import Summarise


def run(config: Summarise) -> None:
    words = [config.metric] if isinstance(config.metric, str) else list(config.metric or [])
    folders = [config.sweep] if isinstance(config.sweep, str) else config.sweep
    summary = SweepSummary(list(map(Path, folders)), words)
    out = Path(config.out)
    with staged_folder(out) as folder:
        written = summary.write(folder)
    print(summary.as_text())
    announce(out / path.name for path in written)
