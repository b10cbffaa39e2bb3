"""From recording files to a dataset and its audit page."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.writer import DatasetWriter
from bbtrain.labelling.diagnoses import InconsistentRecording
from bbtrain.labelling.recording import Recording, find_recordings, read_recording
from bbtrain.labelling.sequence import label_recording
from bbtrain.labelling.splits import assign_splits
from bbtrain.reports.audit import SAMPLED_PICTURES, SUSPECT_PICTURES, Coverage, SequenceAudit, audit_page
from bbtrain.reports.audit_pictures import labelled_picture
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.io.columns import EXACT, TEXT, ColumnWriter

AUDIT_PAGE = "audit.html"
DROPPED_TABLE = "dropped.csv"

log = logging.getLogger(__name__)


def label_recordings(
    recording: Path, out_folder: Path, every: int = 1, val: float = 0.1, test: float = 0.1
) -> list[SequenceAudit]:
    """Label a recording file, or a folder of them, into an empty folder.

    Among several recordings, an inconsistent one is left out with a warning.
    """
    if every < 1:
        raise InputError("every= must be 1 or more.")
    paths = find_recordings(Path(recording))
    recordings = {name: read_recording(path) for name, path in paths.items()}
    splits = assign_splits(recordings, val, test)
    _check_classes({paths[name]: one for name, one in recordings.items()})
    writer, coverage = DatasetWriter(out_folder), Coverage()
    audits = [SequenceAudit(name, splits[name], coverage) for name in recordings]
    for audit in tqdm(audits, "Recordings", leave=False, delay=1, disable=len(audits) == 1 or None):
        try:
            label_recording(recordings[audit.name], writer, audit, every)
        except InconsistentRecording as error:
            if len(audits) == 1:
                raise InputError(f"{paths[audit.name]}: {error}.") from None
            audit.warnings.append(f"left out, since {error}")
        for warning in audit.warnings:
            log.warning("%s: %s.", paths[audit.name], warning)
    if not any(audit.kept for audit in audits):
        raise InputError(f"{recording}: no frame could be kept, for the reasons above.")
    writer.finish()
    formats = {"sequence": TEXT, "image": TEXT, "t": EXACT, "reason": TEXT}
    with ColumnWriter(Path(out_folder) / DROPPED_TABLE, formats) as table:
        if dropped := [frame for audit in audits for frame in audit.dropped]:
            table.write_columns({key: np.array([getattr(row, key) for row in dropped]) for key in formats})
    dataset = Dataset.open(out_folder)
    suspect, sampled = list(_suspect(dataset, audits)), list(_sampled(dataset, audits))
    audit_page(audits, coverage, suspect, sampled).write(Path(out_folder) / AUDIT_PAGE)
    return audits


def _check_classes(recordings: dict[Path, Recording]) -> None:
    """Before any frame is read, since a class must mean one thing in the whole dataset."""
    first: dict[str, tuple[ObjectClass, Path]] = {}
    for path, recording in recordings.items():
        for target in recording.targets:
            known, other = first.setdefault(target.object_class.name, (target.object_class, path))
            if known != target.object_class:
                raise InputError(
                    f"{path}: the class {known.name} has another symmetry or motion in {other}; "
                    "make them agree."
                )


def _picture(
    dataset: Dataset, name: str, image: str | int, track: int | None = None
) -> tuple[np.ndarray, str]:
    """A frame as the dataset holds it, so that the page shows what training will read."""
    sequence = dataset.sequence(name)
    if isinstance(image, str):
        frame = int(np.flatnonzero(sequence.images == image.strip())[0])
    else:
        frame = int(sequence.label_frames[image])
    labels = replace(sequence.labels_in(frame), corners=sequence.outlines_in(frame))
    picture = labelled_picture(sequence.read_image(frame), labels, sequence.ignore_in(frame), track)
    return picture, f"{name}/{sequence.images[frame]}"


def _suspect(dataset: Dataset, audits: list[SequenceAudit]) -> Iterator[tuple[np.ndarray, str]]:
    suspects = [(audit.name, suspect) for audit in audits for suspect in audit.suspects]
    for name, suspect in sorted(suspects, key=lambda item: -item[1].score)[:SUSPECT_PICTURES]:
        picture, caption = _picture(dataset, name, suspect.image, suspect.track)
        yield picture, f"{caption}: {suspect.reason}"


def _sampled(dataset: Dataset, audits: list[SequenceAudit]) -> Iterator[tuple[np.ndarray, str]]:
    """Frames at even steps through all the labels."""
    starts = np.cumsum([0, *(audit.labels for audit in audits)])
    count = min(SAMPLED_PICTURES, starts[-1])
    for label in ((np.arange(count) + 0.5) * starts[-1] / max(count, 1)).astype(int):
        index = np.searchsorted(starts, label, side="right") - 1
        yield _picture(dataset, audits[index].name, int(label - starts[index]))
