"""From recording files to a dataset and its audit page."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.writer import DatasetWriter
from bbtrain.labelling.diagnoses import Senseless
from bbtrain.labelling.recording import Recording, find_recordings, read_recording
from bbtrain.labelling.sequence import label_recording
from bbtrain.labelling.splits import assign_splits
from bbtrain.reports.audit import DOUBTFUL_PICTURES, SAMPLED_PICTURES, Coverage, SequenceAudit, audit_page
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

    Among several recordings, one that makes no sense is left out with a warning.
    """
    if every < 1:
        raise InputError("every= must be 1 or more.")
    recordings = {name: read_recording(path) for name, path in find_recordings(Path(recording)).items()}
    splits = assign_splits(recordings, val, test)
    _check_classes(recordings)
    writer, coverage, audits = DatasetWriter(out_folder), Coverage(), []
    Path(out_folder).mkdir(parents=True, exist_ok=True)
    formats = {"sequence": TEXT, "image": TEXT, "t": EXACT, "reason": TEXT}
    with ColumnWriter(Path(out_folder) / DROPPED_TABLE, formats) as dropped:
        for name, one in tqdm(
            recordings.items(), "Recordings", leave=False, delay=1, disable=len(recordings) == 1 or None
        ):
            audit = SequenceAudit(name, splits[name], coverage)
            audits.append(audit)
            try:
                label_recording(one, writer, audit, every)
            except Senseless as error:
                if len(recordings) == 1:
                    raise InputError(f"{one.path}: {error}.") from None
                audit.warnings.append(f"left out, since {error}")
            for warning in audit.warnings:
                log.warning("%s: %s.", one.path, warning)
            for run in audit.dropped:
                sequence, reason = np.full(len(run.images), name), np.full(len(run.images), run.reason)
                dropped.write_columns(
                    {
                        "sequence": sequence,
                        "image": np.array(run.images),
                        "t": np.array(run.times),
                        "reason": reason,
                    }
                )
    if not any(audit.kept for audit in audits):
        raise InputError(f"{recording}: no frame could be kept, for the reasons above.")
    writer.finish()
    dataset = Dataset.open(out_folder)
    doubtful, sampled = list(_doubtful(dataset, audits)), list(_sampled(dataset, audits))
    audit_page(audits, coverage, doubtful, sampled).write(Path(out_folder) / AUDIT_PAGE)
    return audits


def _check_classes(recordings: dict[str, Recording]) -> None:
    """Before any frame is read, since a class must mean one thing in the whole dataset."""
    first: dict[str, tuple[ObjectClass, Path]] = {}
    for recording in recordings.values():
        for target in recording.targets:
            known, path = first.setdefault(target.object_class.name, (target.object_class, recording.path))
            if known != target.object_class:
                raise InputError(
                    f"{recording.path}: the class {known.name} has another symmetry or motion in {path}; "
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
    picture = labelled_picture(
        sequence.read_image(frame), sequence.labels_in(frame), sequence.ignore_in(frame), track
    )
    return picture, f"{name}/{sequence.images[frame]}"


def _doubtful(dataset: Dataset, audits: list[SequenceAudit]) -> Iterator[tuple[np.ndarray, str]]:
    doubts = [(audit.name, doubt) for audit in audits for doubt in audit.doubts]
    for name, doubt in sorted(doubts, key=lambda item: -item[1].score)[:DOUBTFUL_PICTURES]:
        picture, caption = _picture(dataset, name, doubt.image, doubt.track)
        yield picture, f"{caption}: {doubt.reason}"


def _sampled(dataset: Dataset, audits: list[SequenceAudit]) -> Iterator[tuple[np.ndarray, str]]:
    """Frames at even steps through all the labels."""
    starts = np.cumsum([0, *(audit.labels for audit in audits)])
    count = min(SAMPLED_PICTURES, starts[-1])
    for label in ((np.arange(count) + 0.5) * starts[-1] / max(count, 1)).astype(int):
        index = np.searchsorted(starts, label, side="right") - 1
        yield _picture(dataset, audits[index].name, int(label - starts[index]))
