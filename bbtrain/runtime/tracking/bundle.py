"""A bundle on disk, opened as an engine that ONNX Runtime drives."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from ..cores import usable_cores
from ..errors import InputError
from ..geometry.cuboid import ObjectClass
from ..io.yaml_file import check_version, read_utf8_yaml
from .engine import Engine, Graph
from .priors import SizePrior

MANIFEST = "manifest.yaml"
VERSION = 3  # Version 1 has no trust head and no networks in int8; 2 has only a length as each prior.
NETWORKS = ("finder", "refiner")
CPU = "CPUExecutionProvider"
PROVIDERS = {
    "cpu": CPU,
    "cuda": "CUDAExecutionProvider",
    "migraphx": "MIGraphXExecutionProvider",
    "rocm": "ROCMExecutionProvider",
    "directml": "DmlExecutionProvider",
    "tensorrt": "TensorrtExecutionProvider",
}
_AUTO = ("cuda", "migraphx", "rocm", "directml")  # TensorRT takes minutes to build its plans.
_STAGES = ("start", "step", "coast")

log = logging.getLogger(__name__)


def is_bundle(path: Path) -> bool:
    return (path / MANIFEST).is_file()


def graph_file(folder: Path, name: str, int8: bool = False) -> Path:
    return folder / f"{name}{'_int8' * int8}.onnx"


def load_bundle(
    folder: Path | str, device: str = "auto", threads: int | None = None, int8: bool = True
) -> Engine:
    """`device` is one of PROVIDERS, or "auto" for a GPU if one loads. `int8` concerns the CPU alone."""
    folder = Path(folder)
    manifest = read_manifest(folder)
    try:
        classes = tuple(ObjectClass(str(c["name"]), c["symmetry"], c["motion"]) for c in manifest["classes"])
        priors = {
            str(c["name"]): SizePrior(**{k: float(c[k]) for k in SizePrior._fields if c.get(k) is not None})
            for c in manifest["classes"]
        }
        detector, estimator = manifest["detector"], str(manifest["estimator"]["name"])
        image_size, min_score = int(detector["image_size"]), float(detector["min_score"])
        crop_size = None if detector["crop_size"] is None else int(detector["crop_size"])
        quantised = set(detector.get("int8", ()))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged ({error}); export the bundle again.") from None
    providers = _providers(device, graph_file(folder, "finder"))
    quantised = quantised if int8 and providers == [CPU] else set()
    files = {name: graph_file(folder, name, name in quantised) for name in NETWORKS}
    threads = threads or _default_threads()
    graphs = {"finder": open_graph(files["finder"], providers, threads)}
    if crop_size:
        shares = threads if providers == [CPU] else 1
        graphs["refiner"] = _side_by_side(open_graph(files["refiner"], providers, 1), shares)
    # Their many tiny double-precision operations are quickest on one CPU thread.
    stages = {f"{stage}_{kind.motion}" for kind in classes for stage in _STAGES}
    for name in ("lift", *["trust"] * bool(detector.get("trust")), *stages):
        graphs[name] = open_graph(graph_file(folder, name), [CPU], 1)
    provider = providers[0] + ", in int8" * bool(quantised)
    sees_size = bool(detector.get("size_head"))
    return Engine(classes, priors, image_size, crop_size, min_score, estimator, graphs, provider, sees_size)


def read_manifest(folder: Path) -> dict[str, Any]:
    if not is_bundle(folder):
        raise InputError(f"{folder} is not a bundle: it has no {MANIFEST}. Make one with bbtrain export.")
    manifest = read_utf8_yaml(folder / MANIFEST)
    check_version(manifest, VERSION, folder / MANIFEST)
    if int(manifest["version"]) < 3 and manifest.get("estimator", {}).get("name") == "bearing_box":
        manifest["estimator"]["name"] = "bearing_box_paper"
    return manifest


def open_graph(path: Path, providers: list[str], threads: int | None = None) -> Graph:
    session = _session(path, providers, threads or _default_threads())
    session.disable_fallback()  # A GPU that fails is to be heard of.
    names = [tensor.name for tensor in session.get_inputs()]
    outputs = [tensor.name for tensor in session.get_outputs()]

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        return session.run(outputs, dict(zip(names, arrays, strict=True)))

    return run


def _side_by_side(graph: Graph, threads: int) -> Graph:
    """Each thread takes a share of the batch. A crop's own layers are too small to be shared out."""
    pool = ThreadPoolExecutor(max(1, threads - 1))

    def run(*arrays: np.ndarray) -> Sequence[np.ndarray]:
        count = len(arrays[0])
        if min(count, threads) < 2:
            return graph(*arrays)
        step = -(-count // threads)
        first, *others = (
            [array[start : start + step] for array in arrays] for start in range(0, count, step)
        )
        futures = [pool.submit(graph, *share) for share in others]
        results = [graph(*first), *(future.result() for future in futures)]
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]

    return run


def _session(path: Path, providers: list[str], threads: int) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 3
    if not path.stem.startswith(NETWORKS):  # Older versions fuse products into kernels that lack doubles.
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    # Idle threads of one graph would otherwise spin on the cores that the next graph needs.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    try:
        return onnxruntime.InferenceSession(path.read_bytes(), options, providers=providers)
    except Exception as error:  # ONNX Runtime's errors share no narrower base.
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{path} does not load ({reason}); copy or export the bundle again.") from None


def _providers(device: str, network: Path) -> list[str]:
    """ONNX Runtime goes on with the CPU where a GPU's libraries do not load, so a session is tried."""
    if device != "auto" and device not in PROVIDERS:
        raise InputError(f"device={device} is unknown; give auto, {', '.join(PROVIDERS)}.")
    built = [name for name, each in PROVIDERS.items() if each in onnxruntime.get_available_providers()]
    chosen = next((name for name in _AUTO if name in built), "cpu") if device == "auto" else device
    if chosen == "cpu":
        return [CPU]
    if chosen not in built:
        raise InputError(
            f"device={device} needs {PROVIDERS[chosen]}, which this ONNX Runtime lacks; install a build "
            "that has it, such as onnxruntime-gpu, in place of onnxruntime."
        )
    if chosen in ("cuda", "tensorrt") and hasattr(onnxruntime, "preload_dlls"):  # From release 1.21.
        onnxruntime.preload_dlls()
    providers = [PROVIDERS[chosen], *[PROVIDERS["cuda"]] * (chosen == "tensorrt"), CPU]
    if providers[0] in _session(network, providers, 1).get_providers():
        return providers
    problem = f"{providers[0]} did not load; install the driver and libraries that ONNX Runtime names"
    if device != "auto":
        raise InputError(f"{problem}, or give device=cpu.")
    log.warning("%s. The networks run on the CPU.", problem)
    return [CPU]


def _default_threads() -> int:
    """The cores that this process may use, which ONNX Runtime does not check. Small networks want few."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit() and int(limit):
        return int(limit)
    return min(4, usable_cores())
