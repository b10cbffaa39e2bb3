"""Random multicopters, from moulded camera drones to bare frames.

Dimensions are in units of the motors' distance from the middle along x, and the arms' roots are at height 0.
"""

import numpy as np

from bbtrain.simulation.builder import SQUARE, MeshBuilder, level_polygon
from bbtrain.simulation.mesh import Material, Mesh, Rotor, circle


def random_multicopter(rng: np.random.Generator) -> Mesh:
    layout = rng.choice(["x", "h", "hexa"], p=[0.72, 0.18, 0.1])
    width = 1.0 if rng.random() < 0.35 else np.exp(rng.uniform(-0.3, 0.3))
    plan = SQUARE * [1, width]
    radius = min(1, width) * rng.uniform(0.6, 0.95)
    body = rng.uniform(0.2, 0.42) * np.array([rng.uniform(1, 3), 1, rng.uniform(0.55, 1.25)])
    if layout == "hexa":
        # A long body, and rotors off the regular hexagon: a sixth of a turn must not look the same.
        width = rng.uniform(0.62, 0.85)
        plan = np.vstack([SQUARE * [1, width], np.outer([1, -1], [0, width * rng.uniform(1.1, 1.5)])])
        radius, body = rng.uniform(0.36, 0.48), rng.uniform([0.55, 0.2, 0.12], [0.8, 0.3, 0.25])
    elif layout == "h":
        body[0] = rng.uniform(0.8, 1.15)
    # Folding drones carry one pair of motors lower than the other.
    step = rng.normal(0, 0.1) * (rng.random() < 0.3)
    motors = np.column_stack([plan, rng.uniform(-0.05, 0.15) * (rng.random() < 0.6) + step * plan[:, 0]])
    roots = level_polygon(np.sign(plan) * body[:2] * 0.7 if layout == "h" else 0.5 * plan * body[:2], 0)

    builder = MeshBuilder()
    _add_arms(builder, rng, roots, motors)
    belly = _add_body(builder, rng, body)
    _add_rotors(builder, rng, motors, radius)
    if rng.random() < 0.4:
        belly = _add_gimbal(builder, rng, body, belly)
    _add_legs(builder, rng, motors, body, belly)
    if rng.random() < 0.5:
        builder.lamps += list(motors[rng.random(len(motors)) < 0.7] * [0.9, 0.9, 1] - [0, 0, 0.16])
    else:
        builder.lamps.append([rng.choice([-1.1, 1.1]) * body[0], 0, 0])
    return builder.build()


def _add_arms(builder: MeshBuilder, rng: np.random.Generator, roots: np.ndarray, motors: np.ndarray) -> None:
    tip, flare = rng.uniform(0.08, 0.22), rng.uniform(1, 2.4) if rng.random() < 0.6 else 1
    flatness, sides, arch = rng.uniform(0.45, 1.1), rng.choice([4, 8, 8]), rng.normal(0, 0.03)
    painted_front = rng.random() < 0.25
    for root, motor in zip(roots, motors, strict=True):
        material = Material.ACCENT if painted_front and motor[0] > 0 else Material.TRIM
        path = [root, (root + motor) / 2 + [0, 0, arch], motor]
        builder.tube(path, tip * np.array([flare, flare**0.4, 1]), material, flatness, sides)


def _add_body(builder: MeshBuilder, rng: np.random.Generator, body: np.ndarray) -> float:
    """Returns the height of its underside."""
    middle = np.array([0, 0, body[2] * rng.uniform(-0.4, 0.7)])
    if rng.random() < 0.7:
        roundness, taper = rng.uniform(0.35, 1), rng.uniform(-0.25, 0.25)
        builder.blob(middle, body, Material.BODY, roundness, taper)
        if rng.random() < 0.6:  # A canopy or a belly of another colour.
            material = rng.choice([Material.DARK, Material.ACCENT, Material.METAL])
            shift = body * [rng.uniform(-0.3, 0.3), 0, rng.choice([-0.4, 0.4])]
            builder.blob(middle + shift, body * rng.uniform(0.6, 0.9, 3), material, roundness, taper)
    else:  # Two plates, and electronics between and on them.
        for side in (-0.5, 0.5):
            builder.box(middle + body * [0, 0, side], [*body[:2], 0.015], Material.BODY)
        for _ in range(rng.integers(3, 8)):
            centre, radii = middle + body * rng.uniform(-0.6, 0.6, 3), body * rng.uniform(0.15, 0.6, 3)
            builder.box(centre, radii, rng.choice([Material.DARK, Material.METAL, Material.ACCENT]))
    top = middle + body * [rng.uniform(-0.6, 0.2), 0, 0.5]
    if rng.random() < 0.15:  # A satellite antenna on its mast.
        head = top + np.array([0, 0, body[2] / 2 + rng.uniform(0.1, 0.4)])
        builder.tube([top, head], 0.04, Material.DARK, sides=4)
        builder.stack(head, circle(8) * 0.15, [(0, 1), (0.07, 0.8)], Material.METAL)
    if rng.random() < 0.3:  # Motion-capture markers, and other small things.
        for _ in range(rng.integers(1, 5)):
            builder.box(top + body * rng.uniform([-0.5, -0.7, 0.4], [0.7, 0.7, 0.8]), 0.04, Material.METAL)
    return middle[2] - body[2]


def _add_rotors(builder: MeshBuilder, rng: np.random.Generator, motors: np.ndarray, radius: float) -> None:
    can, height = circle(8) * rng.uniform(0.08, 0.19), rng.uniform(0.14, 0.32)
    guard = rng.uniform(0.04, 0.3) if rng.random() < 0.15 else 0
    blades, chord = int(rng.choice([2, 2, 3])), rng.uniform(0.13, 0.3)
    housing = rng.choice([Material.METAL, Material.TRIM, Material.DARK])
    hanging = rng.choice([-1, 1]) if rng.random() < 0.06 else 0  # The front or the rear pair points down.
    for motor in motors:
        up = -1 if motor[0] * hanging > 0 else 1
        heights = up * np.array([-0.06, 0.7 * height, 0.72 * height, 1.15 * height])
        levels = np.column_stack([heights, [1, 1, 0.4, 0.3]])
        builder.stack(motor, can, levels, housing)
        hub = motor + np.array([0, 0, up * height])
        builder.rotors.append(Rotor(hub, radius, blades, chord))
        if guard:
            ring = hub + level_polygon(circle(12) * 1.08 * radius, -guard / 4)
            for start, end in zip(ring, np.roll(ring, 1, axis=0), strict=True):
                builder.tube([start, end], 0.04, Material.TRIM, guard / 0.04, sides=4)


def _add_gimbal(builder: MeshBuilder, rng: np.random.Generator, body: np.ndarray, belly: float) -> float:
    """Returns the height of its underside."""
    size = rng.uniform(0.1, 0.2)
    centre = np.array([rng.uniform(0, 0.8) * body[0], 0, belly - size * rng.uniform(0.3, 1.8)])
    builder.tube([[centre[0], 0, 0], centre], 0.1, Material.DARK)
    builder.blob(centre, size, rng.choice([Material.METAL, Material.BODY]), 0.5)
    builder.blob(centre + np.array([size, 0, 0]), size * np.array([0.3, 0.6, 0.6]), Material.GLASS)
    return centre[2] - size


def _add_legs(
    builder: MeshBuilder, rng: np.random.Generator, motors: np.ndarray, body: np.ndarray, belly: float
) -> None:
    kind = rng.choice(["none", "prongs", "splayed", "skids"], p=[0.2, 0.45, 0.1, 0.25])
    material = Material.TRIM if rng.random() < 0.7 else Material.DARK
    width = rng.uniform(0.05, 0.11)
    if kind == "prongs":
        ground, inset, splay = belly - rng.uniform(0.02, 0.3), rng.uniform(0.75, 1), rng.uniform(0.95, 1.15)
        for top in motors[:4] * [inset, inset, 1]:
            foot = [*top[:2] * splay, min(ground, top[2] - 0.2)]
            builder.tube([top, foot], width * np.array([2, 0.8]), material)
    elif kind != "none":
        ground, hips = belly - rng.uniform(0.1, 0.9), SQUARE * body[:2] * [0.5, 0.8]
        feet = hips + SQUARE * [0.3 if kind == "splayed" else 0.05, rng.uniform(0.1, 0.45)]
        for hip, foot in zip(hips, feet, strict=True):
            knee = [*(0.25 * hip + 0.75 * foot), ground / 2]
            builder.tube([[*hip, 0], knee, [*foot, ground]], width, material)
        if kind == "skids":
            reach = feet[0, 0] + max(0.02, rng.uniform(-0.3, 0.4))
            for y in feet[[0, 2], 1]:
                builder.tube([[-reach, y, ground], [reach, y, ground]], width, material)
