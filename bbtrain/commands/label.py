"""bbtrain label."""

from pathlib import Path

from omegaconf import DictConfig

from bbtrain.commands.closing import announce
from bbtrain.formats.staging import staged_folder
from bbtrain.labelling.label import AUDIT_PAGE, label_recordings
from bbtrain.reports.audit import summary


def run(config: DictConfig) -> None:
    out = Path(config.out)
    with staged_folder(out) as folder:
        audits = label_recordings(Path(config.recording), folder, config.every, config.val, config.test)
    for audit in audits:
        if audit.clock_deviation is not None:
            print(f"Clock offset of {audit.name}: {audit.clock}")
    print(summary(audits))
    announce([out, out / AUDIT_PAGE], "train", data=out, out=Path("runs", out.resolve().name))
