"""How well `bbtrain label` finds clock offsets and mistakes, on recordings from `bbtrain simulate`.

Usage: python scripts/measure_labelling.py RECORDINGS...

Each recording's own clock offset is the truth. It is hidden for the search.
Then mistakes are put in, one at a time.
"""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from bbtrain.labelling.clock import CueCollector, ImageMotion, UnknownOffset, find_clock_offset
from bbtrain.labelling.diagnoses import (
    InconsistentRecording,
    check_in_view,
    check_lengths,
    image_warning,
    pose_warnings,
)
from bbtrain.labelling.motion import open_timed_frames
from bbtrain.labelling.recording import find_recordings, read_recording
from bbtrain.labelling.scene import Mounted, Scene, load_scene
from bbtrain.runtime.geometry.rigid import invert


def with_mistakes(scene: Scene) -> Iterator[tuple[str, str, Scene]]:
    """Each mistake, the words that name it, and the scene that has it."""
    yield "log in millimetres", "millimetres", replace(scene, log_scale=1000.0)
    yield (
        "camera pose inverted",
        "pose is inverted",
        replace(scene, mount=Mounted(scene.mount.body, invert(scene.mount.pose))),
    )
    yield "wrong up axis", "up axis", replace(scene, up="z" if scene.up == "y" else "y")
    for error in (0.1, 0.5):
        yield f"clock offset {error} s off", "clock offset", scene.shifted(scene.clock_offset + error)


def complaints(scene: Scene, times: np.ndarray, quick: ImageMotion) -> str:
    try:
        check_lengths(scene)
        check_in_view(scene, times)
    except InconsistentRecording as error:
        return str(error)
    return " ".join([*pose_warnings(scene, times), image_warning(scene, quick) or ""]).strip()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recordings", type=Path, nargs="+")
    paths = [path for folder in parser.parse_args().recordings for path in find_recordings(folder).values()]
    errors: dict[str, list[float]] = defaultdict(list)
    outcomes: dict[str, Counter[str]] = defaultdict(Counter)
    false_alarms = 0
    for path in tqdm(paths, disable=None):
        recording = read_recording(path)
        scene = load_scene(recording, recording.camera.read())
        full, quick, times = CueCollector(scene), CueCollector(scene, quick=True), []
        for frame in open_timed_frames(*recording.source, recording.timestamps, recording.fps):
            assert frame.time is not None and frame.image is not None
            full.add(frame.time, frame.image)
            quick.add(frame.time, frame.image)
            times.append(frame.time)
        motion, quick_motion = full.motion(), quick.motion()
        try:
            error = (
                abs(find_clock_offset(scene.shifted(0), motion).offset - scene.clock_offset) / motion.period
            )
        except UnknownOffset:
            error = np.nan
        errors[
            f"{recording.targets[0].object_class.name}, {'moving' if scene.mount.body else 'fixed'} camera"
        ].append(error)
        false_alarms += bool(complaints(scene, np.array(times), quick_motion))
        for mistake, words, wrong in with_mistakes(scene):
            said = complaints(wrong, np.array(times), quick_motion)
            outcomes[mistake]["named" if words in said else "noticed" if said else "missed"] += 1

    print("| Footage | Recordings | Refused | Median error (frames) | Worst (frames) |")
    print("| --- | --- | --- | --- | --- |")
    for kind, values in sorted(errors.items()):
        refused = np.isnan(values).sum()
        found = [value for value in values if np.isfinite(value)] or [np.nan]
        print(f"| {kind} | {len(values)} | {refused} | {np.median(found):.2f} | {max(found):.2f} |")
    print("\n| Mistake | Named | Noticed, not named | Missed |\n| --- | --- | --- | --- |")
    for mistake, counts in outcomes.items():
        print(f"| {mistake} | {counts['named']} | {counts['noticed']} | {counts['missed']} |")
    print(f"\nFalse alarms: {false_alarms} of {len(paths)} right recordings")


if __name__ == "__main__":
    main()
