"""A bundle on disk, opened as an engine that ONNX Runtime drives."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from ..cores import usable_cores
from ..errors import InputError
from ..geometry.cuboid import ObjectClass
from ..io.yaml_file import check_version, read_utf8_yaml
from .engine import Engine, Graph

MANIFEST = "manifest.yaml"
VERSION = 2  # Version 1 has no trust head.
_CPU = "CPUExecutionProvider"
# TensorRT is left out: it would build a new plan, for minutes, whenever the number of targets changed.
_GPUS = (
    "CUDAExecutionProvider",
    "MIGraphXExecutionProvider",
    "ROCMExecutionProvider",
    "DmlExecutionProvider",
)
_STAGES = ("start", "step", "coast")
_NETWORKS = ("finder", "refiner")


def is_bundle(path: Path) -> bool:
    return (path / MANIFEST).is_file()


def load_bundle(folder: Path | str, device: str = "auto", threads: int | None = None) -> Engine:
    """The networks run on a GPU where ONNX Runtime has one, unless `device` is "cpu"."""
    folder = Path(folder)
    manifest = read_manifest(folder)
    try:
        classes = tuple(ObjectClass(str(c["name"]), c["symmetry"], c["motion"]) for c in manifest["classes"])
        lengths = tuple(None if c["length"] is None else float(c["length"]) for c in manifest["classes"])
        detector, estimator = manifest["detector"], str(manifest["estimator"]["name"])
        image_size, min_score = int(detector["image_size"]), float(detector["min_score"])
        crop_size = None if detector["crop_size"] is None else int(detector["crop_size"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged ({error}); export the bundle again.") from None
    graphs = {}
    for name in _NETWORKS if crop_size else _NETWORKS[:1]:
        graphs[name] = open_graph(folder / f"{name}.onnx", _providers(device), threads or _default_threads())
    # Their many tiny double-precision operations are quickest on one CPU thread.
    stages = {f"{stage}_{kind.motion}" for kind in classes for stage in _STAGES}
    for name in ("lift", *["trust"] * bool(detector.get("trust")), *stages):
        graphs[name] = open_graph(folder / f"{name}.onnx", [_CPU], 1)
    return Engine(classes, lengths, image_size, crop_size, min_score, estimator, graphs)


def read_manifest(folder: Path) -> dict[str, Any]:
    if not is_bundle(folder):
        raise InputError(f"{folder} is not a bundle: it has no {MANIFEST}. Make one with bbtrain export.")
    manifest = read_utf8_yaml(folder / MANIFEST)
    check_version(manifest, VERSION, folder / MANIFEST)
    return manifest


def open_graph(path: Path, providers: list[str], threads: int) -> Graph:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 3
    if path.stem not in _NETWORKS:  # Older versions fuse products into kernels that lack double precision.
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    # Idle threads of one graph would otherwise spin on the cores that the next graph needs.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    try:
        session = onnxruntime.InferenceSession(path.read_bytes(), options, providers=providers)
    except Exception as error:  # ONNX Runtime's errors share no narrower base.
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{path} does not load ({reason}); copy or export the bundle again.") from None
    names = [tensor.name for tensor in session.get_inputs()]

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        return session.run(None, dict(zip(names, arrays, strict=True)))

    return run


def _providers(device: str) -> list[str]:
    if device not in ("auto", "cpu"):
        raise InputError(f"device={device} is unknown; give auto or cpu.")
    available = onnxruntime.get_available_providers() if device == "auto" else []
    return [*[provider for provider in _GPUS if provider in available][:1], _CPU]


def _default_threads() -> int:
    """The cores that this process may use, which ONNX Runtime does not check. Small networks want few."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit() and int(limit):
        return int(limit)
    return min(4, usable_cores())
