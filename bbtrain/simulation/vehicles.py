"""The kinds of vehicle that a scene can hold."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.simulation.cars import random_car
from bbtrain.simulation.mesh import Material, Mesh
from bbtrain.simulation.multicopters import random_multicopter
from bbtrain.simulation.palette import car_palette, multicopter_palette


@dataclass(frozen=True)
class Vehicle:
    object_class: ObjectClass
    random_mesh: Callable[[np.random.Generator], Mesh]
    random_palette: Callable[[np.random.Generator], np.ndarray]
    outline: tuple[tuple[Material, ...], ...]  # Groups of materials by which its box is seen.
    on_ground: bool


_HULL, _ROTORS = (Material.BODY, Material.TRIM), (Material.FRONT, Material.REAR)
VEHICLES = {
    "drone": Vehicle(
        ObjectClass("drone", 4, "multicopter"),
        random_multicopter,
        multicopter_palette,
        (_HULL, _ROTORS),
        on_ground=False,
    ),
    "car": Vehicle(ObjectClass("Car", 1, "generic"), random_car, car_palette, (_HULL,), on_ground=True),
}
