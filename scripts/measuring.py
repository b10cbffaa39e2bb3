"""What the benchmarks share: the cost of a call or of a program, and the detectors' peer."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from bbtrain.formats.text_file import read_yaml, write_yaml

BBTRAIN = "from bbtrain.commands.main import main; main()"
YOLO_SHAPE = 384, 640


def measure(program: str, *arguments: object) -> tuple[float, float]:
    """Seconds and peak megabytes of a Python program, whose own output is discarded.

    Memory is sampled, since the peak that the kernel reports for a child includes its parent's.
    """
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-c", program, *map(str, arguments)], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        sys.exit("A measured run failed.")
    return time.perf_counter() - start, peak / 2**20


def milliseconds(call: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    call(*arguments)
    return 1000 * (time.perf_counter() - start)


def stock_yolo(folder: Path, onnx: bool) -> Callable[[np.ndarray], object]:
    """YOLO11n-pose's published shape, one class with 17 keypoints, behind Ultralytics' predict."""
    os.environ.update(
        YOLO_OFFLINE="true", YOLO_AUTOINSTALL="false", YOLO_VERBOSE="false", YOLO_CONFIG_DIR=str(folder)
    )
    from ultralytics import YOLO
    from ultralytics.utils import ROOT

    layout = folder / "yolo11n-pose.yaml"
    write_yaml(layout, read_yaml(ROOT / "cfg/models/11/yolo11-pose.yaml") | {"nc": 1})
    network = YOLO(layout)
    if onnx:
        network.model.pt_path = str(layout.with_suffix(".pt"))  # Where the export goes.
        exported = network.export(format="onnx", imgsz=YOLO_SHAPE, simplify=False, device="cpu")
        network = YOLO(exported, task="pose")
    return lambda image: network.predict(image, imgsz=YOLO_SHAPE, device="cpu", verbose=False)
