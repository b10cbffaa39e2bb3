"""The time of each network in torch on a CPU, beside stock YOLO11n-pose in the same run.

All have random weights, which cost the same time as trained ones.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from measuring import YOLO_SHAPE, milliseconds, stock_yolo

from bbtrain.commands.config import verb_settings
from bbtrain.detectors.detector import BUILT_IN, build_detector
from bbtrain.inference.engine import as_graph
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.tracking.priors import SizePrior

PEER = "stock YOLO11n-pose"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=20)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    image = rng.integers(256, size=(*YOLO_SHAPE, 3), dtype=np.uint8)
    refiner = verb_settings("train", data="-", out="-").refiner
    crop = image[None, : refiner.crop_size, : refiner.crop_size]
    with tempfile.TemporaryDirectory() as scratch:
        calls = {PEER: partial(stock_yolo(Path(scratch), onnx=False), image)}
        for name in BUILT_IN:
            finder = verb_settings("train", data="-", out="-", detector=name).detector
            settings = {"finder": finder, "refiner": vars(refiner)}
            detector = build_detector(
                settings, [ObjectClass("thing")], [SizePrior()], pretrained=False
            ).eval()
            calls[f"{name}, a frame"] = partial(as_graph(detector.finder), image[None])
        calls["refiner, an object"] = partial(as_graph(detector.refiner), crop, np.zeros(1, np.int64))
        # They take turns, so a busy moment costs them alike. The first round warms them up.
        rounds = [[milliseconds(call) for call in calls.values()] for _ in range(options.repeats + 1)]
    times = np.array(rounds[1:])
    low, middle, high = np.percentile(times / times[:, :1], [25, 50, 75], axis=0)
    for column, name in enumerate(calls):
        print(
            f"{name:20} {np.median(times[:, column]):6.1f} ms, {middle[column]:.2f} of the peer's time "
            f"(quartiles {low[column]:.2f} and {high[column]:.2f})"
        )


if __name__ == "__main__":
    main()
