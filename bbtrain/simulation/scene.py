"""The settings of a scene, checked. The files in configs/scene say what each one means."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from bbtrain.runtime.errors import InputError
from bbtrain.simulation.mesh_files import MeshFile, mesh_files
from bbtrain.simulation.vehicles import VEHICLES

STAGINGS = ("poses", "paths", "crossing")
MESH_KEYS = ("mesh_units", "mesh_up", "mesh_forward", "spin_rotors")
COUNTS = {
    "train": (0, 100_000),
    "val": (0, 100_000),
    "test": (0, 100_000),
    "width": (64, 4096),
    "height": (64, 4096),
    "targets": (1, 32),
    "distractors": (0, 32),
}
NUMBERS = {
    "seconds": (0.1, 600),
    "fps": (0.1, 240),
    "extremes": (0, 1),
    "crowding": (0, 1),
    "harsh": (0, 1),
    "mesh_share": (0, 1),
    "repainted": (0, 1),
    "replayed": (0, 1),
    "moving_camera": (0, 1),
    "distorted": (0, 1),
    "mocap_rate": (10, 1000),
    "position_noise": (0, 1),
    "attitude_noise": (0, 1),
    "dropouts": (0, 600),
}
RANGES = {
    "apparent_size": (4, 4096),
    "length": (0.02, 50),
    "focal_length": (0.4, 20),
    "clock_offset": (-3600, 3600),
}


@dataclass(frozen=True)
class Scene:
    name: str
    vehicle: str
    staging: str
    train: int
    val: int
    test: int
    seconds: float
    fps: float
    width: int
    height: int
    video: bool
    targets: int
    apparent_size: tuple[float, float]
    extremes: float
    crowding: float
    length: tuple[float, float]
    replayed: float
    focal_length: tuple[float, float]
    moving_camera: float
    distorted: float
    mocap_rate: float
    position_noise: float
    attitude_noise: float
    dropouts: float
    clock_offset: tuple[float, float]
    distractors: int
    harsh: float
    meshes: tuple[MeshFile, ...]
    mesh_share: float
    repainted: float

    @classmethod
    def of(cls, settings: Mapping[Any, Any]) -> "Scene":
        """A range may be given as one number."""
        if strays := sorted({*(field.name for field in fields(cls)), *MESH_KEYS} ^ set(settings)):
            fault = "is not a key of a scene" if strays[0] in settings else "is missing"
            raise InputError(f"scene.{strays[0]} {fault}; bbtrain simulate --help lists the keys")
        ranges = {key: _range(key, settings[key]) for key in RANGES}
        settings = dict(settings)
        paths = [settings["meshes"]] if isinstance(settings["meshes"], str) else settings["meshes"] or []
        units, up, forward, spin = (settings.pop(key) for key in MESH_KEYS)
        meshes = mesh_files(paths, units, up, forward, spin and settings["vehicle"] == "drone")
        return cls(**{**settings, **ranges, "meshes": tuple(meshes)})

    def __post_init__(self) -> None:
        for key, (low, high) in (COUNTS | NUMBERS).items():
            value = getattr(self, key)
            if not _within(value, low, high) or (key in COUNTS and not isinstance(value, int)):
                kind = "a whole number" if key in COUNTS else "a number"
                raise InputError(f"scene.{key} is {value!r}; give {kind} from {low} to {high}")
        for key, choices in (("vehicle", tuple(VEHICLES)), ("staging", STAGINGS), ("video", (True, False))):
            if getattr(self, key) not in choices:
                raise InputError(
                    f"scene.{key} is {getattr(self, key)!r}; give {' or '.join(map(str, choices))}"
                )
        if not re.fullmatch(r"\w[\w-]{0,63}", str(self.name)):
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


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and low <= value <= high


def _range(key: str, value: Any) -> tuple[float, float]:
    low, high = RANGES[key]
    given = list(value) if isinstance(value, list | tuple) else [value]
    pair = given * 2 if len(given) == 1 else given
    if len(pair) != 2 or not _within(pair[0], low, math.inf) or not _within(pair[1], pair[0], high):
        raise InputError(f"scene.{key} is {value!r}; give a number or [least, most], from {low} to {high}")
    return float(pair[0]), float(pair[1])
