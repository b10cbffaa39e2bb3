"""Turn one recording into one sequence of a dataset."""

import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from tqdm import tqdm

from bbtrain.datasets.writer import DatasetWriter, SequenceWriter
from bbtrain.formats.flight_logs.geodetic import FlightLog
from bbtrain.formats.own_tables import Boxes
from bbtrain.labelling.clock import CueCollector, UnknownOffset, find_clock_offset
from bbtrain.labelling.diagnoses import (
    InconsistentRecording,
    check_in_view,
    check_lengths,
    image_warning,
    labelled_share,
    pose_warnings,
)
from bbtrain.labelling.footage import camera_for, likely_times, open_timed_frames
from bbtrain.labelling.numerics import at_most
from bbtrain.labelling.recording import Recording
from bbtrain.labelling.scene import Scene, load_scene
from bbtrain.labelling.suspects import SuspectFinder
from bbtrain.labelling.visibility import FrameLabeller, FrameLabels
from bbtrain.reports.audit import SUSPECT_PICTURES, SequenceAudit, Trust
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.rigid import quaternion_of
from bbtrain.runtime.io.clock import one_run
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.frames import Frame, FrameSource

_BATCH_PIXELS = 12_000_000  # Frames are labelled in batches, which hold about this many pixels.
_SHORTEST_CROSS_CHECK = 4.0  # Seconds. Less footage cannot show that the poses are wrong.

Batch = list[tuple[Frame, FrameLabels]]


def label_recording(recording: Recording, writer: DatasetWriter, audit: SequenceAudit, every: int) -> None:
    """Write the sequence and fill in its audit. Raises `InconsistentRecording` before anything is written."""
    source = open_timed_frames(*recording.source, recording.timestamps, recording.fps)
    camera, warning = camera_for(source, recording.camera.read(*recording.source))
    audit.warnings += [warning] if warning else []
    scene = load_scene(recording, camera)
    check_lengths(scene)
    _note_trust(scene, recording, audit)
    audit.clock_source = recording.clock_source
    if recording.clock_offset is None:
        scene = _synchronised(scene, source, audit)
    audit.clock_offset = scene.clock_offset
    times = likely_times(source)
    one_run(times, source.path)
    if scene.targets and not labelled_share(scene, times):
        check_in_view(scene, source.times())
    audit.warnings += pose_warnings(scene, times)

    collector = (
        CueCollector(scene, quick=True) if scene.bodies and np.ptp(times) >= _SHORTEST_CROSS_CHECK else None
    )
    finder = SuspectFinder(scene)
    for target in scene.targets:
        writer.add_class(target.object_class)
    # Encoding images is half of the work, so one batch is written while the next is read.
    with writer.sequence(audit.name, scene.camera, audit.split) as sequence, ThreadPoolExecutor(1) as thread:
        writing = thread.submit(lambda: None)
        for batch in _labelled_batches(source, scene, every, audit.name):
            kept = []
            for frame, result in batch:
                assert frame.time is not None
                if frame.image is None or result.dropped:
                    audit.drop(frame.name, frame.time, result.dropped or "the image cannot be decoded")
                    continue
                kept.append((frame, result))
                audit.keep(len(result.labelled), [reason for reason, _ in result.ignored])
                finder.add(frame.name, frame.time, frame.image, result)
                if collector:
                    collector.add(frame.time, frame.image)
            if kept:
                labels = _labels(scene, [result for _, result in kept])
                audit.coverage.add(labels, scene.camera.size)
                writing.result()
                writing = thread.submit(_store, sequence, kept, labels)
        writing.result()
    audit.suspects = finder.worst(SUSPECT_PICTURES)
    if collector and (cause := image_warning(scene, collector.motion())):
        audit.warnings.append(cause)
    dropped = len(audit.dropped)
    if dropped > 0.25 * (dropped + audit.kept):
        audit.warnings.append(
            f"{dropped} of {dropped + audit.kept} frames were dropped; the audit page says why"
        )


def _note_trust(scene: Scene, recording: Recording, audit: SequenceAudit) -> None:
    carrier = scene.mount.body
    if carrier and not carrier.trajectory.has_attitude:
        audit.warnings.append(f"{carrier.name} has no attitude, so the camera is taken to keep its direction")
    for index, (target, entry) in enumerate(zip(scene.targets, recording.targets, strict=True)):
        log = target.body.trajectory if target.body else None
        if target.body is None or log is None or (target.posed and not target.error):
            continue
        source = "not known" if entry.error is None else "given, or measured by calibrate"
        if entry.error is None and isinstance(log, FlightLog):
            source = "stated by the log" if log.stated_error else "assumed"
            source += f"; it is rounded to {log.rounding:.0f} m" * (log.rounding > 1)
        label = "cuboids" if target.posed else "positions: too far off for corners"
        label = label if log.has_attitude else "positions: it has no attitude"
        ranges = np.linalg.norm(
            scene.shifted(0).at(log.times[at_most(200, len(log))])[1][..., :3, 3], axis=-1
        )
        distance = np.ma.median(np.ma.masked_invalid(ranges[:, index]))
        audit.trust.append(Trust(target.body.name, log.step, target.error, source, float(distance), label))


def _synchronised(scene: Scene, source: FrameSource, audit: SequenceAudit) -> Scene:
    if scene.bodies:
        check_in_view(scene, scene.bodies[0].trajectory.times)
    collector = CueCollector(scene)
    for frame in tqdm(
        source, f"Synchronising {audit.name}", source.count, leave=False, unit="frame", disable=None
    ):
        if frame.time is not None and frame.image is not None and _fits(frame.image, scene.camera):
            collector.add(frame.time, frame.image)
    try:
        fit = find_clock_offset(scene, collector.motion())
    except UnknownOffset as error:
        raise InconsistentRecording(
            f"cannot find the clock offset from the images: {error}. Give mocap.clock_offset in seconds"
        ) from None
    audit.clock_deviation = fit.deviation
    return scene.shifted(fit.offset)


def _fits(image: np.ndarray, camera: Camera) -> bool:
    return (image.shape[1], image.shape[0]) == camera.size


def _labelled_batches(source: FrameSource, scene: Scene, every: int, name: str) -> Iterator[Batch]:
    labeller = FrameLabeller(scene)
    total = source.count and -(-source.count // every)
    wanted = source.select(lambda index: index % every == 0)
    frames = iter(tqdm(wanted, f"Labelling {name}", total, leave=False, unit="frame", delay=1, disable=None))
    batch_size = int(np.clip(_BATCH_PIXELS // np.prod(scene.camera.size), 1, 64))
    while batch := list(itertools.islice(frames, batch_size)):
        labelled = list(zip(batch, labeller.label(np.array([frame.time for frame in batch])), strict=True))
        for frame, result in labelled:
            if frame.image is not None and not _fits(frame.image, scene.camera):
                result.dropped = "the image is not of the calibrated size"
        yield labelled


def _labels(scene: Scene, results: list[FrameLabels]) -> Cuboids:
    tracks = np.concatenate([result.labelled for result in results])
    poses = np.concatenate([result.camera_from_object[result.labelled] for result in results])
    return Cuboids.of(
        np.concatenate([result.corners[result.labelled] for result in results]),
        track=tracks,
        classes=np.array([target.object_class.name for target in scene.targets], str)[tracks],
        score=1.0,
        sides=np.reshape([target.sides for target in scene.targets], (-1, 3))[tracks],
        position=poses[:, :3, 3],
        quaternion=quaternion_of(poses),
    )


def _store(sequence: SequenceWriter, batch: Batch, labels: Cuboids) -> None:
    start = 0
    for frame, result in batch:
        assert frame.image is not None
        own, start = labels[start : start + len(result.labelled)], start + len(result.labelled)
        ignored = np.reshape([box for _, box in result.ignored], (-1, 4))
        loose = np.isin(own.track, list(result.boxes))
        rectangles = [result.boxes[track] for track in own.track[loose]]
        boxes = Boxes.of(rectangles, classes=own.classes[loose], track=own.track[loose])
        own.corners[loose], own.quaternion[loose] = np.nan, np.nan
        image = frame.path or frame.image
        sequence.add_frame(frame.name, image, frame.time, result.world_from_camera, own, ignored, boxes)
