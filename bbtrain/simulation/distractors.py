"""Hard negatives, which a detector may mistake for drones: birds, aircraft, furniture and lamps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bbtrain.simulation.builder import SQUARE, MeshBuilder, level_polygon
from bbtrain.simulation.mesh import Material, Mesh, Rotor, circle


class Distractor(NamedTuple):
    add_parts: Callable[[MeshBuilder, np.random.Generator], None]
    flies: bool
    apparent_size: tuple[float, float]  # Pixels.

    def random_mesh(self, rng: np.random.Generator) -> Mesh:
        builder = MeshBuilder()
        self.add_parts(builder, rng)
        return builder.build()


def _bird(builder: MeshBuilder, rng: np.random.Generator) -> None:
    girth, span, chord = rng.uniform(0.12, 0.22), rng.uniform(0.45, 0.9), rng.uniform(0.3, 0.5)
    builder.blob([0, 0, 0], [0.5, girth, girth], Material.BODY, taper=-0.3)
    builder.blob([0.55, 0, 0.04], [0.2, 0.6 * girth, 0.6 * girth], Material.BODY, taper=0.4)
    builder.tube(
        [[-0.3, 0, 0], [-rng.uniform(0.6, 0.9), 0, 0]], [0.15, rng.uniform(0.1, 0.4)], Material.TRIM, 0.2
    )
    inner = rng.uniform(-0.7, 1.1)
    outer, sweep = inner - rng.uniform(0, 0.9), rng.uniform(0, 0.5)
    for side in (1, -1):
        wrist = np.array([0.2, side * span * np.cos(inner), span * np.sin(inner)])
        tip = wrist + span * np.array([-sweep, side * np.cos(outer), np.sin(outer)])
        builder.tube([[0.1, 0, 0], wrist, tip], chord * np.array([1, 1, 0.2]), Material.TRIM, 0.15)


def _aeroplane(builder: MeshBuilder, rng: np.random.Generator) -> None:
    girth, span, sweep = rng.uniform(0.16, 0.28), rng.uniform(0.85, 1.4), rng.uniform(0, 0.5)
    fuselage = [[-1, 0, 0.06], [-0.5, 0, 0], [0.7, 0, 0], [0.9, 0, -0.02], [1, 0, -0.03]]
    builder.tube(fuselage, girth * np.array([0.25, 1, 1, 0.7, 0.1]), Material.BODY)
    fin, root = rng.uniform(0.3, 0.48), rng.choice([-0.4, 0.45]) * girth
    builder.stack([-0.88, 0, 0], SQUARE * [0.16, 0.015], [(0, 1), (fin, 0.5)], Material.ACCENT)
    tail, engines, wheels = rng.choice([0.06, fin]), rng.random() < 0.7, rng.random() < 0.5
    for side in (1, -1):
        builder.tube(
            [[0.15, 0, root], [0.15 - sweep, side * span, root + 0.07]], [0.36, 0.14], Material.BODY, 0.15
        )
        builder.tube([[-0.88, 0, tail], [-0.96, side * 0.36, tail]], [0.2, 0.1], Material.BODY, 0.15)
        if engines:
            builder.blob([0.22, side * 0.35, root - 0.06], [0.17, 0.06, 0.06], Material.METAL, 0.6)
        if wheels:
            builder.tube([[0, side * 0.15, 0], [0, side * 0.18, -girth]], [0.02, 0.06], Material.DARK)


def _helicopter(builder: MeshBuilder, rng: np.random.Generator) -> None:
    cabin = rng.uniform([0.35, 0.13, 0.15], [0.55, 0.2, 0.23])
    tail = np.array([-rng.uniform(1, 1.3), 0, rng.uniform(0.04, 0.14)])
    builder.blob([0, 0, 0], cabin, Material.BODY, rng.uniform(0.6, 1), 0.1)
    builder.blob(cabin * [0.45, 0, 0.2], cabin * [0.55, 0.85, 0.7], Material.GLASS)
    builder.blob(cabin * [-0.2, 0, 0.9], cabin * [0.6, 0.6, 0.4], Material.BODY, 0.6)
    builder.tube([[-0.2, 0, 0.05], tail], [rng.uniform(0.12, 0.24), 0.05], Material.BODY)
    builder.stack(
        tail, SQUARE * [0.08, 0.012], [(-0.1, 0.6), (0, 1), (rng.uniform(0.15, 0.3), 0.5)], Material.TRIM
    )
    builder.box(tail * 0.8, [0.04, 0.2, 0.008], Material.TRIM)
    hub = np.array([0, 0, cabin[2] + 0.16])
    builder.tube([[0, 0, 0], hub], 0.05, Material.DARK)
    builder.rotors.append(
        Rotor(hub, rng.uniform(0.85, 1.05), int(rng.integers(2, 6)), 0.06, np.full(3, 0.15))
    )
    for y in np.array([1, -1]) * cabin[1] * (rng.random() < 0.7):
        skid = [[0.3, y, -cabin[2] - 0.08], [-0.25, y, -cabin[2] - 0.08]]
        for strut in (skid, [[0.15, y / 2, 0], skid[0]], [[-0.15, y / 2, 0], skid[1]]):
            builder.tube(strut, 0.02, Material.DARK, sides=4)


def _office_chair(builder: MeshBuilder, rng: np.random.Generator) -> None:
    seat = rng.uniform(1.2, 1.7)
    for foot in level_polygon(circle(5), 0.18):
        builder.tube([[0, 0, 0.32], foot], [0.17, 0.11], Material.DARK)
        builder.blob(foot - [0, 0, 0.12], 0.1, Material.DARK)
    builder.tube([[0, 0, 0.2], [0, 0, seat]], 0.16, Material.METAL)
    builder.blob([0, 0, seat], [0.8, 0.8, 0.15], Material.TRIM, 0.5)
    builder.blob([-0.8, 0, seat + 1], [0.12, 0.7, rng.uniform(0.5, 0.9)], Material.TRIM, 0.6)
    for y in (0.85, -0.85):
        arm = [[-0.4, y, seat], [-0.45, y, seat + 0.65], [0.45, y, seat + 0.65]]
        builder.tube(arm, 0.1, Material.DARK)


def _table(builder: MeshBuilder, rng: np.random.Generator) -> None:
    """Or a stool, with things on it."""
    top, height, leg = rng.uniform([0.4, 0.4], [1.3, 0.7]), rng.uniform(0.5, 1.3), rng.uniform(0.04, 0.1)
    builder.box([0, 0, height], [*top, 0.03], Material.BODY)
    splay = rng.uniform(1, 1.3)
    for corner in SQUARE * top * 0.9:
        builder.tube([[*corner, height], [*corner * splay, 0]], leg, Material.TRIM)
    for _ in range(rng.integers(6)):
        radii = np.exp(rng.uniform(-3.2, -0.9, 3))
        builder.box(
            [*top * rng.uniform(-0.8, 0.8, 2), height + radii[2]], radii, Material(int(rng.integers(8)))
        )


def _tripod(builder: MeshBuilder, rng: np.random.Generator) -> None:
    hip, head, width = rng.uniform(0.4, 2), rng.uniform(2, 3), rng.uniform(0.05, 0.12)
    for foot in level_polygon(circle(3), 0):
        builder.tube([foot, [0, 0, hip]], width, Material.TRIM)
    builder.tube([[0, 0, hip], [0, 0, head]], width, Material.TRIM)
    builder.blob([0, 0, head], rng.uniform(0.15, 0.5, 3), Material.BODY, 0.4)
    builder.lamps.append([0.55, 0, head])


def _lamp(builder: MeshBuilder, rng: np.random.Generator) -> None:
    """A pendant, a chandelier or a street light."""
    stem, arms = rng.choice([-1, 1]) * rng.uniform(1, 3), int(rng.choice([1, 2, 3, 5]))
    builder.tube([[0, 0, 0], [0, 0, stem]], rng.uniform(0.03, 0.14), Material.TRIM)
    shade, curve = rng.uniform(0.15, 0.45), rng.normal(0, 0.25)
    for end in level_polygon(circle(arms) * rng.uniform(0.3, 1), 0):
        builder.tube([[0, 0, 0], end / 2 + [0, 0, curve], end], 0.06, Material.TRIM)
        builder.stack(end, circle(10) * shade, [(-shade, 1), (-shade / 3, 0.7), (0, 0.2)], Material.BODY)
        builder.lamps.append(end - [0, 0, 1.1 * shade])


def _rail(builder: MeshBuilder, rng: np.random.Generator) -> None:
    """A bar with cameras, brackets and cables on it, as on the wall of a lab; or an aerial."""
    builder.tube([[-1, 0, 0], [1, 0, 0]], rng.uniform(0.01, 0.06), Material.METAL)
    for x in rng.uniform(-1, 1, rng.integers(2, 7)):
        end = np.array([x, 0, 0]) + rng.normal(0, [0.03, 0.1, 0.18])
        builder.tube([[x, 0, 0], end], 0.025, Material.TRIM, sides=4)
        builder.blob(end, rng.uniform(0.02, 0.11, 3), Material(int(rng.integers(4))), 0.5)
        cable = end + np.cumsum(
            np.vstack([np.zeros(3), rng.normal([0, 0, -0.04], [0.2, 0.05, 0.06], (3, 3))]), 0
        )
        builder.tube(cable, 0.012, Material.DARK, sides=4)


def _branches(builder: MeshBuilder, rng: np.random.Generator) -> None:
    forks, width = [np.zeros(3)], rng.uniform(0.03, 0.12)
    for _ in range(rng.integers(6, 22)):
        start = forks[rng.integers(len(forks))]
        forks.append(start + rng.normal([0, 0, 0.25], [0.4, 0.4, 0.25]))
        builder.tube(
            [start, forks[-1]], width * np.array([1, 0.6]) / len(forks) ** 0.3, Material.TRIM, sides=4
        )
        if rng.random() < 0.25:
            builder.blob(forks[-1], rng.uniform(0.03, 0.2, 3), Material.BODY)


DISTRACTORS = {
    "bird": Distractor(_bird, True, (8, 60)),
    "aeroplane": Distractor(_aeroplane, True, (14, 160)),
    "helicopter": Distractor(_helicopter, True, (16, 160)),
    "office chair": Distractor(_office_chair, False, (60, 260)),
    "table": Distractor(_table, False, (50, 260)),
    "tripod": Distractor(_tripod, False, (40, 200)),
    "lamp": Distractor(_lamp, False, (25, 160)),
    "rail": Distractor(_rail, False, (60, 300)),
    "branches": Distractor(_branches, False, (25, 200)),
}
