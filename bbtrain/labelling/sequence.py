"""Turn one recording into one sequence of a dataset."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from bbtrain.datasets.writer import DatasetWriter, SequenceWriter
from bbtrain.formats.calibrations import read_camera
from bbtrain.formats.camera import Camera
from bbtrain.formats.cuboid_table import Cuboids
from bbtrain.formats.frames import Frame, FrameSource
from bbtrain.formats.rigid import quaternion_of
from bbtrain.labelling.clock import UnknownOffset, find_clock_offset, watch
from bbtrain.labelling.diagnoses import (
    Senseless,
    check_in_view,
    check_lengths,
    contradiction,
    labelled_share,
    oddities,
)
from bbtrain.labelling.doubts import Doubter
from bbtrain.labelling.features import FeatureTracker
from bbtrain.labelling.footage import camera_for, likely_times, open_timed_frames
from bbtrain.labelling.recording import Recording
from bbtrain.labelling.scene import Scene, load_scene
from bbtrain.labelling.visibility import Judge, Verdict
from bbtrain.reports.audit import DOUBTFUL_PICTURES, SequenceAudit

_BATCH_PIXELS = 12_000_000  # Frames are judged in batches, which hold about this many pixels.
_SHORTEST_CROSS_CHECK = 4.0  # Seconds. Less footage cannot contradict the poses beyond doubt.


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

    cross_check = bool(scene.bodies) and np.ptp(times) >= _SHORTEST_CROSS_CHECK
    tracker = FeatureTracker(scene.camera, most_bursts=30, pause=0.4 + np.ptp(times) / 50)
    doubter = Doubter(scene)
    for target in scene.targets:
        writer.add_class(target.object_class)
    with writer.sequence(audit.name, scene.camera, audit.split) as sequence:
        for frame, verdict in _judged_frames(source, scene, every, audit.name):
            assert frame.time is not None
            if frame.image is None or verdict.dropped:
                audit.drop(frame.name, frame.time, verdict.dropped or "the image cannot be decoded")
                continue
            _store(sequence, scene, frame, verdict, audit)
            doubter.see(frame.name, frame.time, frame.image, verdict)
            if cross_check:
                tracker.see(frame.time, frame.image)
    audit.doubts = doubter.worst(DOUBTFUL_PICTURES)
    if cross_check and (cause := contradiction(scene, tracker.tracks(), float(np.median(np.diff(times))))):
        audit.warnings.append(cause)
    dropped = audit.dropped_count
    if dropped > 0.25 * (dropped + audit.kept):
        audit.warnings.append(
            f"{dropped} of {dropped + audit.kept} frames were dropped; the audit page says why"
        )


def _synchronised(scene: Scene, source: FrameSource, audit: SequenceAudit) -> Scene:
    if scene.bodies:
        check_in_view(scene, scene.bodies[0].trajectory.times)
    frames = tqdm(source, f"Watching {audit.name}", source.count, leave=False, unit="frame", disable=None)
    timed = ((frame.time, frame.image) for frame in frames if _is_usable(frame, scene.camera))
    try:
        fit = find_clock_offset(scene, watch(scene, timed))
    except UnknownOffset as error:
        raise Senseless(
            f"cannot find the clock offset from the images: {error}. Give mocap.clock_offset in seconds"
        ) from None
    audit.clock_deviation = fit.deviation
    return scene.shifted(fit.offset)


def _is_usable(frame: Frame, camera: Camera) -> bool:
    return frame.image is not None and frame.image.shape[1::-1] == camera.size


def _judged_frames(
    source: FrameSource, scene: Scene, every: int, name: str
) -> Iterator[tuple[Frame, Verdict]]:
    judge = Judge(scene)
    total = source.count and -(-source.count // every)
    wanted = source.select(lambda index: index % every == 0)
    frames = iter(tqdm(wanted, f"Labelling {name}", total, leave=False, unit="frame", delay=1, disable=None))
    batch_size = int(np.clip(_BATCH_PIXELS // np.prod(scene.camera.size), 1, 64))
    while batch := list(itertools.islice(frames, batch_size)):
        for frame, verdict in zip(batch, judge.judge(np.array([frame.time for frame in batch])), strict=True):
            if frame.image is not None and not _is_usable(frame, scene.camera):
                yield frame, replace(verdict, dropped="the image is not of the calibrated size")
            else:
                yield frame, verdict


def _store(
    sequence: SequenceWriter, scene: Scene, frame: Frame, verdict: Verdict, audit: SequenceAudit
) -> None:
    assert frame.image is not None
    targets = [scene.targets[index] for index in verdict.labelled]
    poses = verdict.camera_from_object[verdict.labelled]
    labels = Cuboids.of(
        verdict.corners[verdict.labelled],
        track=verdict.labelled,
        classes=np.array([target.object_class.name for target in targets], str),
        score=1.0,
        sides=np.reshape([target.sides for target in targets], (-1, 3)),
        position=poses[:, :3, 3],
        quaternion=quaternion_of(poses),
    )
    boxes = np.reshape([box for _, box in verdict.ignored], (-1, 4))
    sequence.add_frame(
        frame.name, frame.path or frame.image, frame.time, verdict.world_from_camera, labels, boxes
    )
    audit.keep(
        labels.classes, poses, labels.corners, scene.camera.size, [reason for reason, _ in verdict.ignored]
    )
