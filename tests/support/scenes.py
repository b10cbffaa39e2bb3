"""Packaged scenes with some settings changed."""

from functools import cache

from bbtrain.commands.config import verb_settings
from bbtrain.simulation.scene import Scene


@cache
def _settings(name):
    return verb_settings("simulate", scene=name, out="unused").scene


def scene_named(name, **changes):
    """It has one recording, in the train split, unless `changes` say otherwise."""
    return Scene.of(_settings(name) | {"train": 1, "val": 0, "test": 0} | changes)
