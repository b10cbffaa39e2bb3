"""Sample each vehicle's shape, true length and apparent size independently, so none gives away another."""

from dataclasses import dataclass

import numpy as np

from bbtrain.runtime.geometry.camera import Camera
from bbtrain.simulation.mesh import Mesh
from bbtrain.simulation.mesh_files import read_mesh
from bbtrain.simulation.motion import log_uniform
from bbtrain.simulation.scene import Scene
from bbtrain.simulation.vehicles import VEHICLES

SMALLEST_EXTREME = 8.0  # Pixels.
LARGEST_EXTREME = 1.3  # Diagonals of the frame.


@dataclass(frozen=True)
class VehicleSpec:
    mesh: Mesh
    length: float
    apparent_size: float
    on_ground: bool

    def distance(self, camera: Camera) -> float:
        """Where it has its apparent size, on average over the sides from which it is seen."""
        diagonal = self.length * float(np.linalg.norm(self.mesh.sides))
        return diagonal * max(0.85, (0.85 if self.on_ground else 1.08) * camera.fx / self.apparent_size)


def sample_vehicles(rng: np.random.Generator, scene: Scene) -> list[VehicleSpec]:
    vehicle = VEHICLES[scene.vehicle]
    lengths = np.array([log_uniform(rng, *scene.length) for _ in range(scene.targets)])
    if vehicle.on_ground:
        # Cars share a ground, on which a small one would stand out: the whole scene takes one random scale.
        lengths = (lengths[0] * rng.uniform(0.9, 1.1, scene.targets)).clip(*scene.length)
    specs = []
    for length in lengths.tolist():
        if scene.meshes and rng.random() < scene.mesh_share:
            mesh, length = read_mesh(scene.meshes[rng.integers(len(scene.meshes))])
        else:
            mesh = vehicle.random_mesh(rng)
        specs.append(VehicleSpec(mesh, length, _apparent_size(rng, scene), vehicle.on_ground))
    return specs


def _apparent_size(rng: np.random.Generator, scene: Scene) -> float:
    low, high = scene.apparent_size
    if rng.random() < scene.extremes:
        if rng.random() < 0.85:
            return log_uniform(rng, min(SMALLEST_EXTREME, low), low)
        return high * (LARGEST_EXTREME * np.hypot(scene.width, scene.height) / high) ** (rng.random() ** 2)
    # A vehicle that travels needs room to grow and to shrink.
    room = 1 if scene.staging == "poses" else (high / low) ** 0.28
    return log_uniform(rng, low * room, high / room)
