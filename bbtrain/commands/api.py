"""Five verbs as Python functions. Each takes its command's keys, nested as dicts, and has its defaults."""

from pathlib import Path
from typing import Any

from bbtrain.commands.config import verb_settings
from bbtrain.commands.dispatch import job


def label(recording: str | Path, out: str | Path, **keys: Any) -> Path:
    """Turn motion-capture recordings into a dataset, and return its folder."""
    _call("label", "label", recording=recording, out=out, **keys)
    return Path(out)


def train(data: Any, out: str | Path, **keys: Any) -> dict[str, Any]:
    """Train a detector on a dataset or a list of them, and return the run's metrics."""
    return _call("train", "train", data=data, out=out, **keys)


def finetune(model: str | Path, data: Any, out: str | Path, **keys: Any) -> dict[str, Any]:
    """Fine-tune a model through the filter, and return the run's metrics."""
    return _call("finetune", "finetune", model=model, data=data, out=out, **keys)


def evaluate(model: str | Path, data: Any, out: str | Path, **keys: Any) -> dict[str, Any]:
    """Score a model as `bbtrain eval` does, and return the metrics."""
    return _call("eval", "evaluate", model=model, data=data, out=out, **keys)


def export(model: str | Path, out: str | Path, **keys: Any) -> Path:
    """Write a bundle, and return its folder."""
    _call("export", "export", model=model, out=out, **keys)
    return Path(out)


def _call(verb: str, function: str, **keys: Any) -> Any:
    settings = verb_settings(verb, **keys)
    with job(verb, settings) as module:
        return getattr(module, function)(settings)
