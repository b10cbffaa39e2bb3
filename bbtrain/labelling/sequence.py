"""Turn one recording into one sequence of a dataset."""

import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from tqdm import tqdm

from bbtrain.datasets.writer import DatasetWriter, SequenceWriter
from bbtrain.formats.calibrations import read_camera
from bbtrain.labelling.clock import UnknownOffset, Watcher, find_clock_offset
from bbtrain.labelling.diagnoses import (
    Senseless,
    check_in_view,
    check_lengths,
    contradiction,
    labelled_share,
    oddities,
)
from bbtrain.labelling.doubts import Doubter
from bbtrain.labelling.footage import camera_for, likely_times, open_timed_frames
from bbtrain.labelling.recording import Recording
from bbtrain.labelling.scene import Scene, load_scene
from bbtrain.labelling.visibility import Judge, Verdict
from bbtrain.reports.audit import DOUBTFUL_PICTURES, SequenceAudit
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.rigid import quaternion_of
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.frames import Frame, FrameSource

_BATCH_PIXELS = 12_000_000  # Frames are judged in batches, which hold about this many pixels.
_SHORTEST_CROSS_CHECK = 4.0  # Seconds. Less footage cannot contradict the poses beyond doubt.

Batch = list[tuple[Frame, Verdict]]


def label_recording(recording: Recording, writer: DatasetWriter, audit: SequenceAudit, every: int) -> None:
    """Write the sequence and fill in its audit. Raises Senseless before anything is written."""
    source = open_timed_frames(recording.frames, recording.topic, recording.timestamps, recording.fps)
    camera, warning = camera_for(source, read_camera(recording.calibration, recording.camera_index))
    audit.warnings += [warning] if warning else []
    scene = load_scene(recording, camera)
    check_lengths(scene)
    audit.clock_source = recording.clock_source
    if recording.clock_offset is None:
        scene = _synchronised(scene, source, audit)
    audit.clock_offset = scene.clock_offset
    times = likely_times(source)
    if scene.targets and not labelled_share(scene, times):
        check_in_view(scene, source.times())
    audit.warnings += oddities(scene, times)

    watcher = Watcher(scene, glance=True) if scene.bodies and np.ptp(times) >= _SHORTEST_CROSS_CHECK else None
    doubter = Doubter(scene)
    for target in scene.targets:
        writer.add_class(target.object_class)
    # Encoding images is half of the work, so one batch is written while the next is read.
    with writer.sequence(audit.name, scene.camera, audit.split) as sequence, ThreadPoolExecutor(1) as thread:
        writing = thread.submit(sequence.flush)
        for batch in _judged_batches(source, scene, every, audit.name):
            kept = []
            for frame, verdict in batch:
                assert frame.time is not None
                if frame.image is None or verdict.dropped:
                    audit.drop(frame.name, frame.time, verdict.dropped or "the image cannot be decoded")
                    continue
                kept.append((frame, verdict))
                audit.keep(len(verdict.labelled), [reason for reason, _ in verdict.ignored])
                doubter.see(frame.name, frame.time, frame.image, verdict)
                if watcher:
                    watcher.see(frame.time, frame.image)
            if kept:
                labels = _labels(scene, [verdict for _, verdict in kept])
                audit.coverage.add(labels, scene.camera.size)
                writing.result()
                writing = thread.submit(_store, sequence, kept, labels)
        writing.result()
    audit.doubts = doubter.worst(DOUBTFUL_PICTURES)
    if watcher and (cause := contradiction(scene, watcher.footage())):
        audit.warnings.append(cause)
    dropped = audit.dropped_count
    if dropped > 0.25 * (dropped + audit.kept):
        audit.warnings.append(
            f"{dropped} of {dropped + audit.kept} frames were dropped; the audit page says why"
        )


def _synchronised(scene: Scene, source: FrameSource, audit: SequenceAudit) -> Scene:
    if scene.bodies:
        check_in_view(scene, scene.bodies[0].trajectory.times)
    watcher = Watcher(scene)
    for frame in tqdm(
        source, f"Watching {audit.name}", source.count, leave=False, unit="frame", disable=None
    ):
        if frame.time is not None and frame.image is not None and _fits(frame.image, scene.camera):
            watcher.see(frame.time, frame.image)
    try:
        fit = find_clock_offset(scene, watcher.footage())
    except UnknownOffset as error:
        raise Senseless(
            f"cannot find the clock offset from the images: {error}. Give mocap.clock_offset in seconds"
        ) from None
    audit.clock_deviation = fit.deviation
    return scene.shifted(fit.offset)


def _fits(image: np.ndarray, camera: Camera) -> bool:
    return (image.shape[1], image.shape[0]) == camera.size


def _judged_batches(source: FrameSource, scene: Scene, every: int, name: str) -> Iterator[Batch]:
    judge = Judge(scene)
    total = source.count and -(-source.count // every)
    wanted = source.select(lambda index: index % every == 0)
    frames = iter(tqdm(wanted, f"Labelling {name}", total, leave=False, unit="frame", delay=1, disable=None))
    batch_size = int(np.clip(_BATCH_PIXELS // np.prod(scene.camera.size), 1, 64))
    while batch := list(itertools.islice(frames, batch_size)):
        judged = list(zip(batch, judge.judge(np.array([frame.time for frame in batch])), strict=True))
        for frame, verdict in judged:
            if frame.image is not None and not _fits(frame.image, scene.camera):
                verdict.dropped = "the image is not of the calibrated size"
        yield judged


def _labels(scene: Scene, verdicts: list[Verdict]) -> Cuboids:
    tracks = np.concatenate([verdict.labelled for verdict in verdicts])
    poses = np.concatenate([verdict.camera_from_object[verdict.labelled] for verdict in verdicts])
    return Cuboids.of(
        np.concatenate([verdict.corners[verdict.labelled] for verdict in verdicts]),
        track=tracks,
        classes=np.array([target.object_class.name for target in scene.targets], str)[tracks],
        score=1.0,
        sides=np.reshape([target.sides for target in scene.targets], (-1, 3))[tracks],
        position=poses[:, :3, 3],
        quaternion=quaternion_of(poses),
    )


def _store(sequence: SequenceWriter, batch: Batch, labels: Cuboids) -> None:
    start = 0
    for frame, verdict in batch:
        assert frame.image is not None
        own, start = labels[start : start + len(verdict.labelled)], start + len(verdict.labelled)
        boxes = np.reshape([box for _, box in verdict.ignored], (-1, 4))
        image = frame.path or frame.image
        sequence.add_frame(frame.name, image, frame.time, verdict.world_from_camera, own, boxes)
