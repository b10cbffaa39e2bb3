"""bbtrain label."""

from pathlib import Path
from typing import Any

from bbtrain.commands.closing import announce
from bbtrain.formats.staging import staged_folder
from bbtrain.labelling.label import AUDIT_PAGE, label_recordings
from bbtrain.reports.audit import summary
from bbtrain.settings.verbs import Label


def run(config: Label) -> None:
    audits, out = label(config), Path(config.out)
    for audit in audits:
        if audit.clock_deviation is not None:
            print(f"Clock offset of {audit.name}: {audit.clock}")
    print(summary(audits))
    data: object = out
    if any(each.label != "cuboids" for audit in audits for each in audit.trust):
        print("Some labels have a position and a box, but no corners; the audit page says why.")
        data = f"[DATASET_OF_CUBOIDS,{out}]"
    announce([out, out / AUDIT_PAGE], "train", data=data, out=Path("runs", out.resolve().name))


def label(config: Label) -> list[Any]:
    with staged_folder(Path(config.out)) as folder:
        return label_recordings(Path(config.recording), folder, config.every, config.val, config.test)
