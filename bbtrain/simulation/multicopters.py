"""Random multicopters.

Their rotors stand in rows along the box's sides, so a picture fixes the box up to a quarter turn.
Dimensions are in units of a corner motor's distance from the centre along x. Arms lie at height 0.
"""

import numpy as np

from bbtrain.simulation.mesh import (
    SQUARE,
    Material,
    Mesh,
    MeshBuilder,
    chamfered,
    circle,
    level_polygon,
    patch,
)


def random_multicopter(rng: np.random.Generator) -> Mesh:
    layout = rng.choice(["x", "h", "hexa"], p=[0.66, 0.2, 0.14])
    width = 1.0 if rng.random() < 0.35 else np.exp(rng.uniform(-0.27, 0.27))
    motors = SQUARE * [1, width]
    radius = min(1, width) * rng.uniform(0.6, 0.92)
    body = rng.uniform(0.28, 0.46) * np.array([rng.uniform(1, 2.2), 1])
    if layout == "hexa":
        # A long body, and rotors off the regular hexagon: a sixth of a turn must not look the same.
        width = rng.uniform(0.62, 0.85)
        motors = np.vstack([SQUARE * [1, width], np.outer([1, -1], [0, width * rng.uniform(1.1, 1.5)])])
        radius, body = rng.uniform(0.36, 0.48), np.array([rng.uniform(0.55, 0.8), rng.uniform(0.2, 0.3)])
    elif layout == "h":
        body[0] = rng.uniform(0.8, 1.1)
    arm_width = rng.uniform(0.12, 0.26)
    arm_height = arm_width * rng.uniform(0.5, 1)

    builder = MeshBuilder(floors=[-arm_height / 2, arm_height / 2])
    roots = motors * 0.7 * body / np.abs(motors).max(0)
    if layout == "h":
        roots = np.sign(motors) * body * [0.85, 0.7]
    painted_front = rng.random() < 0.25
    for root, motor in zip(roots, motors, strict=True):
        material = Material.ACCENT if painted_front and motor[0] > 0 else Material.TRIM
        builder.rod([*root, 0], [*motor, 0], arm_width, material, arm_height)
    belly = _add_body(builder, rng, body, arm_height / 2)
    _add_rotors(builder, rng, motors, radius, arm_height / 2)
    if rng.random() < 0.45:
        belly = _add_gimbal(builder, rng, body, belly)
    _add_legs(builder, rng, motors, body, arm_height / 2, belly)
    return builder.build()


def _add_body(builder: MeshBuilder, rng: np.random.Generator, body: np.ndarray, deck: float) -> float:
    """Returns the height of its underside."""
    outline = chamfered(rng.uniform(0.15, 0.6)) * body
    outline[:, 1] *= 1 - rng.uniform(0, 0.3) * outline[:, 0] / body[0]
    top, bottom = deck + rng.uniform(0.12, 0.4), -deck - rng.uniform(0.1, 0.36)
    centre = np.zeros(3)
    builder.stack(centre, outline, [(-deck, 1), (deck, 1)], Material.BODY)
    underside = Material.BODY if rng.random() < 0.6 else Material.DARK
    builder.stack(centre, outline, [(-deck, 0.95), (bottom, rng.uniform(0.55, 0.95))], underside)
    crown = rng.uniform(0.4, 0.85)
    levels = [(deck, 1), (0.35 * deck + 0.65 * top, 0.65 + 0.35 * crown), (top, crown)]
    quads = builder.stack(centre, outline, levels, Material.BODY)
    if rng.random() < 0.5:
        builder.decal(patch(quads[0, -1], (0.15, 0.85), (0.15, 0.9)), Material.GLASS)
    if rng.random() < 0.5:
        stripe = SQUARE * body * crown * rng.uniform(0.2, 0.7, 2)
        builder.decal(level_polygon(stripe, top), Material.ACCENT)
    extra = rng.random()
    if extra < 0.25:
        battery = SQUARE * body * crown * [0.9, 0.75]
        builder.stack(centre, battery, [(top, 1), (top + rng.uniform(0.1, 0.22), 1)], Material.ACCENT)
    elif extra < 0.37:
        mast = np.array([-0.5 * crown * body[0], 0, top + rng.uniform(0.12, 0.3)])
        builder.rod([mast[0], 0, top], mast, 0.05, Material.DARK)
        builder.stack(mast, circle(6) * 0.16, [(0, 1), (0.07, 0.8)], Material.METAL)
    return bottom


def _add_rotors(
    builder: MeshBuilder, rng: np.random.Generator, motors: np.ndarray, radius: float, deck: float
) -> None:
    can, height = circle(6) * rng.uniform(0.13, 0.21), deck + rng.uniform(0.12, 0.28)
    guard = rng.uniform(0.06, 0.2) if rng.random() < 0.22 else 0
    blades, smear = rng.choice([2, 2, 3]), rng.uniform(0.2, 1.0)
    disc_opacity, blade_opacity = rng.uniform(0.25, 0.55), np.clip(0.2 / smear, 0.2, 0.9)
    rim = circle(16) * radius
    for motor in motors:
        hub = np.array([*motor, height])
        material = Material.FRONT if motor[0] > 0 else Material.REAR
        builder.stack([*motor, 0], can, [(-deck, 1), (height, 0.9)], Material.METAL)
        builder.film(level_polygon(rim + motor, height), material, disc_opacity)
        angles = rng.uniform(0, 7) + np.arange(blades)[:, None] * 2 * np.pi / blades
        angles = angles + smear * np.array([0, -0.5, -0.2, 0.2, 0.5])
        reach = radius * np.array([0, 0.75, 0.97, 0.97, 0.75])
        sweeps = np.stack([reach * np.cos(angles), reach * np.sin(angles), 0 * angles], axis=-1)
        builder.decal(hub + sweeps, material, blade_opacity, hub)
        if guard:
            ring = level_polygon(circle(8) * 1.1 * radius + motor, height - guard / 4)
            for start, end in zip(ring, np.roll(ring, 1, axis=0), strict=True):
                builder.rod(start, end, 0.05, Material.TRIM, guard)


def _add_gimbal(builder: MeshBuilder, rng: np.random.Generator, body: np.ndarray, belly: float) -> float:
    """Returns the height of its underside."""
    size = rng.uniform(0.1, 0.19)
    centre = np.array([rng.uniform(0, 0.7) * body[0], 0, belly - size - rng.uniform(0.01, 0.1)])
    builder.rod([centre[0], 0, belly], centre + np.array([0, 0, size]), 0.1, Material.DARK)
    quads = builder.stack(centre, SQUARE * size, [(-size, 1), (size, 1)], Material.METAL)
    builder.decal(patch(quads[0, -1], (0.2, 0.8), (0.2, 0.8)), Material.GLASS)
    return centre[2] - size


def _add_legs(
    builder: MeshBuilder,
    rng: np.random.Generator,
    motors: np.ndarray,
    body: np.ndarray,
    deck: float,
    belly: float,
) -> None:
    kind = rng.choice(["none", "posts", "splayed", "skids"], p=[0.3, 0.25, 0.15, 0.3])
    ground, width = belly - rng.uniform(0.03, 0.3), rng.uniform(0.08, 0.13)
    material = Material.TRIM if rng.random() < 0.6 else Material.DARK
    if kind == "posts":
        for top in motors[:4] * rng.uniform(0.7, 1):
            builder.rod([*top, -deck], [*top, ground], 1.2 * width, material)
    elif kind != "none":
        hips = SQUARE * body * [0.6, 0.9]
        feet = hips + SQUARE * [0.3 if kind == "splayed" else 0.05, rng.uniform(0.1, 0.35)]
        for hip, foot in zip(hips, feet, strict=True):
            builder.rod([*hip, -deck], [*foot, ground], width, material)
        if kind == "skids":
            reach = feet[0, 0] + rng.uniform(0, 0.4)
            for y in feet[[0, 2], 1]:
                builder.rod([-reach, y, ground], [reach, y, ground], width, material)
