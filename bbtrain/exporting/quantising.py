"""Networks in 8-bit integers for CPUs: calibrated on training frames, and checked on held-out ones."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import onnx
from onnxruntime.quantization import CalibrationDataReader, QuantType, quantize_static
from tqdm import tqdm

from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.training_set import Span, spread_frames, training_spans
from bbtrain.inference.engine import recording
from bbtrain.inference.photographs import detect
from bbtrain.runtime.tracking.bundle import CPU, NETWORKS, graph_file, open_graph
from bbtrain.runtime.tracking.detections import camera_for
from bbtrain.runtime.tracking.engine import Engine, Graph

FRAMES = 24  # To calibrate on, and again to check on.
# In the corners' own sigmas. An independent error of this size adds a twentieth to theirs.
MAX_SHIFT = 0.3
MAX_SCORE_CHANGE = 0.05

Calls = list[tuple[np.ndarray, ...]]

log = logging.getLogger(__name__)


def add_int8(engine: Engine, datasets: Iterable[Dataset], folder: Path) -> dict[str, dict[str, float]]:
    """Write an int8 twin of each network that stays close to it, and return their median differences."""
    training, held_out = zip(*map(training_spans, datasets), strict=True)
    calibration, checks = _calls(engine, training, "Calibrating"), _calls(engine, held_out, "Checking")
    kept = {}
    for name in NETWORKS:
        if not (calibration[name] and checks[name]):
            continue
        twin = graph_file(folder, name, int8=True)
        _quantise(graph_file(folder, name), twin, calibration[name])
        shift, score = _differences(engine, name, open_graph(twin, [CPU]), checks[name])
        if shift <= MAX_SHIFT and score <= MAX_SCORE_CHANGE:
            kept[name] = {"corners_in_sigmas": shift, "score": score}
        else:
            twin.unlink()
            log.warning(
                f"The {name} stays in float32: int8 moves its corners by {shift:.2f} sigmas (limit "
                f"{MAX_SHIFT}), and its scores by {score:.2f} (limit {MAX_SCORE_CHANGE})."
            )
    return kept


def _calls(engine: Engine, spans_by_dataset: Iterable[list[Span]], title: str) -> dict[str, Calls]:
    """What each network is given while it detects in these frames."""
    calls: dict[str, Calls] = defaultdict(list)
    spy, groups = recording(engine, calls), list(spans_by_dataset)
    frames = [each for spans in groups for each in spread_frames(spans, -(-FRAMES // len(groups)))]
    for sequence, frame in tqdm(frames, title, leave=False, disable=None):
        image = sequence.read_image(frame)
        detect(spy, image, camera_for(sequence.camera, image), tta=False)
    return calls


class _Reader(CalibrationDataReader):
    def __init__(self, names: list[str], calls: Calls) -> None:
        self.feeds: Iterator[dict] = (dict(zip(names, call, strict=True)) for call in calls)

    def get_next(self) -> dict | None:
        return next(self.feeds, None)


def _quantise(source: Path, target: Path, calls: Calls) -> None:
    """The convolutions and the sums between them. The heads stay in float32, as sub-pixel corners need."""
    model = onnx.load(source)
    made_by, chosen = {name: node for node in model.graph.node for name in node.output}, set()
    for node in model.graph.node:
        follows = all(name in made_by and made_by[name].name in chosen for name in node.input)
        if node.op_type == "Conv" or (node.op_type in ("Add", "Relu", "MaxPool") and follows):
            chosen.add(node.name)
    # It logs advice for other kinds of network, and would give a root logger that has no handler one.
    logging.root.addHandler(quiet := logging.NullHandler())
    try:
        quantize_static(
            model,
            target,
            _Reader([tensor.name for tensor in model.graph.input], calls),
            nodes_to_quantize=sorted(chosen),
            per_channel=True,
            reduce_range=True,  # Sums of 8-bit weights overflow on x86 without VNNI.
            activation_type=QuantType.QUInt8,
            extra_options={"CalibMovingAverage": True, "CalibMovingAverageConstant": 0.1},
        )
    finally:
        logging.root.removeHandler(quiet)


def _differences(engine: Engine, name: str, twin: Graph, calls: Calls) -> tuple[float, float]:
    """Over the detections that count: the corners' distance from the twin's, and the change of score."""
    shifts, changes = [], []
    for call in calls:
        (score, corners, sigma), (other_score, other_corners, _) = (
            _cuboids(name, graph, call) for graph in (engine.graphs[name], twin)
        )
        for row in np.flatnonzero(score >= min(engine.min_score, score.max())):
            off = np.sqrt(np.mean(((other_corners - corners[row]) / sigma[row]) ** 2, axis=(1, 2)))
            nearest = row if name == "refiner" else np.where(other_score > 0, off, np.inf).argmin()
            shifts.append(off[nearest])
            changes.append(abs(other_score[nearest] - score[row]))
    return float(np.median(shifts)), float(np.median(changes))


def _cuboids(name: str, graph: Graph, call: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    outputs = graph(*call)
    return list(outputs[:3]) if name == "refiner" else [outputs[index][0] for index in (0, 2, 3)]
