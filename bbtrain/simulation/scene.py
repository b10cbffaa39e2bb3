"""The settings of a scene, checked. The files in configs/scene say what each one means."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from bbtrain.formats.validation import one_of, validated
from bbtrain.runtime.errors import InputError
from bbtrain.simulation.mesh_files import MeshFile, mesh_files
from bbtrain.simulation.vehicles import VEHICLES

MESH_KEYS = ("mesh_units", "mesh_up", "mesh_forward", "spin_rotors")


def _between(low: float, high: float) -> Any:
    return Field(ge=low, le=high, strict=True)


def _range(low: float, high: float) -> PlainValidator:
    def check(value: Any) -> tuple[float, float]:
        given = list(value) if isinstance(value, list | tuple) else [value]
        numeric = len(given) in (1, 2) and all(type(each) in (int, float) for each in given)
        if not numeric or not low <= given[0] <= given[-1] <= high:
            raise ValueError(f"is {value!r}; give a number or [least, most], from {low} to {high}")
        return float(given[0]), float(given[-1])

    return PlainValidator(check)


Count = Annotated[int, _between(0, 100_000)]
Share = Annotated[float, _between(0, 1)]


@dataclass(frozen=True)
class Scene:
    name: Annotated[str, PlainValidator(str)]
    vehicle: Annotated[str, one_of(*VEHICLES)]
    staging: Annotated[str, one_of("poses", "paths", "crossing")]
    train: Count
    val: Count
    test: Count
    seconds: Annotated[float, _between(0.1, 600)]
    fps: Annotated[float, _between(0.1, 240)]
    width: Annotated[int, _between(64, 4096)]
    height: Annotated[int, _between(64, 4096)]
    video: bool
    targets: Annotated[int, _between(1, 32)]
    apparent_size: Annotated[tuple[float, float], _range(4, 4096)]
    extremes: Share
    crowding: Share
    length: Annotated[tuple[float, float], _range(0.02, 50)]
    replayed: Share
    focal_length: Annotated[tuple[float, float], _range(0.4, 20)]
    moving_camera: Share
    distorted: Share
    mocap_rate: Annotated[float, _between(10, 1000)]
    position_noise: Annotated[float, _between(0, 1)]
    attitude_noise: Annotated[float, _between(0, 1)]
    dropouts: Annotated[float, _between(0, 600)]
    clock_offset: Annotated[tuple[float, float], _range(-3600, 3600)]
    distractors: Annotated[int, _between(0, 32)]
    harsh: Share
    meshes: tuple[MeshFile, ...]
    mesh_share: Share
    repainted: Share

    @classmethod
    def of(cls, settings: Mapping[Any, Any]) -> "Scene":
        """Check the settings, and find the meshes. A range may be given as one number."""
        if wrong := sorted({*(field.name for field in fields(cls)), *MESH_KEYS} ^ set(settings)):
            fault = "is not a key of a scene" if wrong[0] in settings else "is missing"
            raise InputError(f"scene.{wrong[0]} {fault}; bbtrain simulate --help lists the keys")
        scene = validated(cls, {**settings, "meshes": ()}, "scene.")
        paths = [settings["meshes"]] if isinstance(settings["meshes"], str) else settings["meshes"] or []
        units, up, forward, spin = (settings[key] for key in MESH_KEYS)
        meshes = mesh_files(paths, units, up, forward, spin and scene.vehicle == "drone")
        return replace(scene, meshes=tuple(meshes))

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
