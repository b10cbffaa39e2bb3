"""The settings of a scene, checked together, and with its meshes found."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bbtrain.runtime.errors import InputError
from bbtrain.settings import groups
from bbtrain.simulation.mesh_files import MeshFile, mesh_files

RANGES = {
    "apparent_size": (4, 4096),
    "length": (0.02, 50),
    "wind": (0, 30),
    "focal_length": (0.4, 20),
    "clock_offset": (-3600, 3600),
}


@dataclass
class Scene(groups.Scene):
    meshes: tuple[MeshFile, ...] = ()  # type: ignore[assignment]

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Scene":
        scene = cls(**{**settings, **{key: _range(key, settings[key]) for key in RANGES}})
        paths = [settings["meshes"]] if isinstance(settings["meshes"], str) else settings["meshes"] or []
        spin = scene.spin_rotors and scene.vehicle == "drone"
        scene.meshes = tuple(mesh_files(paths, scene.mesh_units, scene.mesh_up, scene.mesh_forward, spin))
        return scene

    def __post_init__(self) -> None:
        if not re.fullmatch(r"\w[\w-]{0,63}", self.name):
            raise InputError(f"scene.name is {self.name!r}; give up to 64 letters, digits, _ or -")
        if self.staging == "crossing" and self.vehicle != "drone":
            raise InputError("scene.staging=crossing is for drones; give scene.vehicle=drone")
        if self.video and (self.width % 2 or self.height % 2):
            raise InputError("a video needs an even scene.width and scene.height; or give scene.video=false")
        if self.train + self.val + self.test == 0:
            raise InputError("the scene has no recording; raise scene.train, scene.val or scene.test")
        if self.frames < 2:
            raise InputError("a recording needs two frames at least; raise scene.seconds or scene.fps")

    @property
    def frames(self) -> int:
        return round(self.seconds * self.fps)


def _range(key: str, value: Any) -> tuple[float, float]:
    (low, high), given = RANGES[key], value if isinstance(value, list | tuple) else [value]
    if len(given) not in (1, 2) or not low <= given[0] <= given[-1] <= high:
        raise InputError(f"scene.{key} is {value!r}; give a number or [least, most], from {low} to {high}")
    return float(given[0]), float(given[-1])
