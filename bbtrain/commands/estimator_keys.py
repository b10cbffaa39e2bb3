"""The key `estimator`: which one, and with what noise."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from bbtrain.filters.interface import Estimator
from bbtrain.filters.registry import estimator_class
from bbtrain.runtime.errors import InputError


def estimator_factory(
    config: Mapping[str, Any], learned: Mapping[str, Mapping[str, Mapping[str, Any]]] | None = None
) -> Callable[[str], Estimator]:
    """A function from a motion to its estimator. The user's settings beat learned ones."""
    name, chosen = config["name"], config["noise"]
    kind = _users_class(config["class_path"]) if name == "custom" else estimator_class(name)
    known = {key for defaults in kind.defaults.values() for key in defaults}
    if unknown := [str(key) for key in chosen if key not in known]:
        raise InputError(f"{kind.name} has no setting {unknown[0]}; it has {', '.join(sorted(known))}.")

    def build(motion: str) -> Estimator:
        settings = {**(learned or {}).get(kind.name, {}).get(motion, {}), **chosen}
        return kind(
            motion, **{key: settings[key] for key in kind.defaults.get(motion, ()) if key in settings}
        )

    return build


def _users_class(path: object) -> type[Estimator]:
    module, _, name = str(path).rpartition(".")
    if not module or module.startswith("."):
        raise InputError("estimator=custom needs estimator.class_path, as in my_module.MyEstimator.")
    try:
        kind = getattr(import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"Cannot import {path} ({error}); put its folder on PYTHONPATH.") from None
    if not (isinstance(kind, type) and issubclass(kind, Estimator)):
        raise InputError(f"{path} is no subclass of bbtrain.Estimator.")
    return kind
