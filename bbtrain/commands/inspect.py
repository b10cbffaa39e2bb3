"""bbtrain inspect"""

import json
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from bbtrain.commands.closing import announce
from bbtrain.datasets.inspection import Contents, inspect_path
from bbtrain.formats.calibrations import write_camera_info
from bbtrain.formats.pose_logs.reader import write_tum
from bbtrain.formats.staging import staged_folder
from bbtrain.settings.verbs import Inspect


def run(config: Inspect) -> None:
    contents = inspect_path(Path(config.path))
    text = json.dumps(contents.summary, indent=2, default=str)
    # Lists of numbers read better on one line. A raw line break cannot be inside a JSON string.
    text = re.sub(r"\[\n[-+\de.,\s]+\]", lambda found: json.dumps(json.loads(found[0])), text)
    if config.out is not None:
        with staged_folder(Path(config.out)) as folder:
            (folder / "summary.json").write_text(text + "\n")
            _write_conversions(contents, folder)
            names = sorted(path.name for path in folder.iterdir())
        with redirect_stdout(sys.stderr):  # Standard output is the JSON alone.
            announce(Path(config.out, name) for name in names)
    print(text)


def _write_conversions(contents: Contents, folder: Path) -> None:
    taken: set[str] = set()
    for body, trajectory in contents.bodies.items():
        name = re.sub(r"[^\w-]+", "_", body).strip("_-")[:60] or "body"
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        write_tum(folder / f"{name}.txt", trajectory)
    for index, camera in enumerate(contents.cameras):
        write_camera_info(
            folder / ("camera.yaml" if len(contents.cameras) == 1 else f"camera{index}.yaml"), camera
        )
    if contents.frame_times is not None:
        np.savetxt(folder / "timestamps.txt", contents.frame_times, fmt="%.9f")
