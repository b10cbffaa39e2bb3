"""Packaged scenes with some settings changed."""

from functools import cache

from omegaconf import OmegaConf

from bbtrain.commands.shell.compose import verb_config
from bbtrain.simulation.scene import Scene


@cache
def _settings(name):
    return OmegaConf.to_container(verb_config("simulate", scene=name, out="unused").scene)


def scene_named(name, **changes):
    """It has one recording, in the train split, unless `changes` say otherwise."""
    return Scene.of(_settings(name) | {"train": 1, "val": 0, "test": 0} | changes)
