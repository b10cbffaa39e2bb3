"""Torch modules into ONNX files."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import nn

from bbtrain.inference.engine import as_graph
from bbtrain.runtime.tracking.engine import Engine, Estimate, Lifted, Observation

OPSET = 18
_CUBOID = ("corners", "sigma", "sides")


def write_onnx(
    engine: Engine, name: str, module: nn.Module, example: Sequence[np.ndarray], path: Path
) -> None:
    """Trace one of the engine's graphs. The finder takes any frame size, and the others any batch."""
    inputs, outputs = _signature(engine, name, len(as_graph(module)(*example)))
    if name == "finder":
        free_axes = {"image": {1: "height", 2: "width"}}
    else:
        free_axes = {tensor: {0: "objects"} for tensor in inputs + outputs}
    # The tracer is much quicker than the newer exporter over the filters' many small operations.
    # Its warnings of values baked in are moot: every bundle is compared with torch at other sizes.
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module.eval(),
            tuple(torch.from_numpy(np.array(array)) for array in example),
            str(path),
            input_names=inputs,
            output_names=outputs,
            dynamic_axes=free_axes,
            opset_version=OPSET,
            dynamo=False,
        )
    _restore_unused_inputs(path, inputs, example)


def _signature(engine: Engine, name: str, output_count: int) -> tuple[list[str], list[str]]:
    """The names of a graph's inputs and outputs. ONNX wants no name twice."""
    if name == "finder":
        return ["image"], ["score", "class_index", *_CUBOID, "trust"][:output_count]
    if name == "refiner":
        return ["crops", "class_index"], list(engine.refiner_outputs[:output_count])
    if name == "trust":
        return [*Lifted._fields, "up", "trust"], [f"trusted_{field}" for field in Lifted._fields[:-1]]
    if name == "lift":
        return ["rays", "weights", "sides"], list(Lifted._fields)
    state = [f"state_{index}" for index in range(output_count - len(Estimate._fields))]
    others = ["size", "guess_spread"] if name.startswith("start") else ["dt", "seen", *state]
    observed = [f"observed_{field}" for field in Observation._fields]
    return observed + others, [*Estimate._fields, *(f"next_{part}" for part in state)]


def _restore_unused_inputs(path: Path, names: list[str], example: Sequence[np.ndarray]) -> None:
    """The exporter drops an input that nothing reads, but the runtime passes inputs by position."""
    model = onnx.load(path)
    kept = {tensor.name: tensor for tensor in model.graph.input}
    if list(kept) == names:
        return
    inputs = [
        kept.get(name)
        or onnx.helper.make_tensor_value_info(
            name, onnx.helper.np_dtype_to_tensor_dtype(array.dtype), ["objects", *array.shape[1:]]
        )
        for name, array in zip(names, example, strict=True)
    ]
    model.graph.ClearField("input")
    model.graph.input.extend(inputs)
    onnx.save(model, path)
