"""Random cars, whose lights, windows and outline tell front from back.

Dimensions are in units of the length: x runs from -0.5 (back) to 0.5, and the ground is at height 0.
"""

from dataclasses import astuple, dataclass

import numpy as np

from bbtrain.simulation.builder import MeshBuilder, patch
from bbtrain.simulation.mesh import Material, Mesh, circle

LEFT, FRONT, RIGHT, BACK = 1, 7, 5, 3  # Faces of an outline from `_plan`; the even ones are its corners.


@dataclass(frozen=True)
class Style:
    width: float
    height: float
    belt: float  # Where the windows begin, as a share of the height.
    bonnet: float
    windscreen: float  # Each of these four is a length along x.
    rear_window: float
    boot: float
    wheel: float  # Radius.


STYLES = {
    "saloon": Style(0.39, 0.31, 0.66, 0.26, 0.17, 0.15, 0.14, 0.07),
    "hatchback": Style(0.43, 0.37, 0.63, 0.22, 0.19, 0.11, 0.015, 0.076),
    "estate": Style(0.39, 0.32, 0.64, 0.25, 0.16, 0.08, 0.012, 0.07),
    "city": Style(0.47, 0.43, 0.62, 0.16, 0.19, 0.06, 0.01, 0.082),
    "suv": Style(0.41, 0.38, 0.64, 0.25, 0.13, 0.06, 0.012, 0.082),
    "van": Style(0.39, 0.41, 0.57, 0.14, 0.14, 0.02, 0.005, 0.068),
    "pickup": Style(0.36, 0.34, 0.65, 0.24, 0.1, 0.025, 0.31, 0.075),
}
SHARES = (0.23, 0.27, 0.13, 0.08, 0.13, 0.1, 0.06)


def random_car(rng: np.random.Generator) -> Mesh:
    kind = str(rng.choice(list(STYLES), p=SHARES))
    spread = np.array([0.05, 0.05, 0.04, 0.1, 0.12, 0.2, 0.12, 0.06])
    style = Style(*np.array(astuple(STYLES[kind])) * np.exp(spread * rng.normal(size=8).clip(-2, 2)))
    sill, belt = style.wheel * rng.uniform(0.55, 0.8), style.belt * style.height
    axles = np.array([rng.uniform(0.29, 0.33), -rng.uniform(0.27, 0.32)])

    builder = MeshBuilder()
    for x in axles:
        for side in (1, -1):
            rings = [
                _disc(x, side * (style.width / 2 - inset), style.wheel, style.wheel) for inset in (0, 0.05)
            ]
            builder.loft(rings, Material.DARK)
    _add_body(builder, rng, style, sill, belt)
    _add_wheel_faces(builder, rng, style, axles, sill)
    _add_cabin(builder, rng, style, belt, panelled=kind == "van" and rng.random() < 0.5)
    return builder.build()


def _plan(back: float, front: float, half_width: float, cut: float, z: tuple[float, float]) -> np.ndarray:
    """A rectangle with cut corners, at the heights `z` at its back and its front."""
    inner = half_width - 0.8 * cut
    x = np.array([front, front - cut, back + 0.7 * cut, back, back, back + 0.7 * cut, front - cut, front])
    y = np.array([inner, half_width, half_width, inner, -inner, -half_width, -half_width, -inner])
    return np.column_stack([x, y, np.interp(x, [back, front], z)])


def _disc(x: float, y: float, z: float, radius: float) -> np.ndarray:
    across, up = (circle(12) * radius).T
    return np.column_stack([x + across, np.full(12, y), z + up])


def _add_body(builder: MeshBuilder, rng: np.random.Generator, style: Style, sill: float, belt: float) -> None:
    half, cut = style.width / 2, rng.uniform(0.04, 0.09)
    nose = belt * rng.uniform(0.72, 0.86)
    bumper = sill + (nose - sill) * rng.uniform(0.5, 0.62)
    rings = [
        _plan(-0.48, 0.485, half * 0.98, cut, (sill, sill)),
        _plan(-0.5, 0.5, half, cut, (bumper * 1.1, bumper)),
        _plan(-0.49, 0.5 - rng.uniform(0.01, 0.035), half * 0.99, cut, (belt * 0.93, nose)),
        _plan(-0.5 + 0.4 * style.boot, 0.53 - style.bonnet, half * 0.94, cut / 2, (belt, belt)),
    ]
    lower, upper, deck = builder.loft(rings, Material.BODY)
    ends = [0, 2, BACK, 4, 6, FRONT]
    builder.decal(patch(lower[ends], (0, 1), (0, rng.uniform(0.4, 1))), Material.TRIM)
    builder.decal(patch(lower[[LEFT, RIGHT]], (0, 1), (0, rng.uniform(0.15, 0.4))), Material.TRIM)
    for seam in 0.5 + np.array([-0.22, 0, 0.22]) * rng.uniform(0.85, 1.1):
        builder.decal(patch(upper[[LEFT, RIGHT]], (seam, seam + 0.003), (0, 1)), Material.TRIM)

    grille = rng.uniform(0.18, 0.3)
    builder.decal(patch(upper[FRONT], (grille, 1 - grille), (rng.uniform(0.1, 0.4), 0.9)), Material.DARK)
    builder.decal(patch(lower[FRONT], (0.12, 0.88), (0.15, rng.uniform(0.4, 0.7))), Material.DARK, 2)
    builder.decal(patch(lower[FRONT], (0.32, 0.68), (0.55, 0.9)), Material.ACCENT, 3)
    if rng.random() < 0.6:
        builder.decal(patch(upper[BACK], (0.32, 0.68), (0.2, 0.52)), Material.ACCENT)
    else:
        builder.decal(patch(lower[BACK], (0.32, 0.68), (0.55, 0.9)), Material.ACCENT, 3)
    for face, corners, material in ((FRONT, [0, 6], Material.FRONT), (BACK, [2, 4], Material.REAR)):
        reach, band = rng.uniform(0.06, 0.2), (rng.uniform(0.25, 0.55), rng.uniform(0.85, 1))
        lamps = [patch(upper[face], span, band) for span in ((0, reach), (1 - reach, 1))]
        builder.decal([*lamps, *patch(upper[corners], (0, 1), band)], material)
    if style.boot > 0.22:
        front = -0.52 + style.boot
        builder.decal(_plan(-0.46, front, half * 0.82, 0.005, (belt, belt)), Material.DARK)
    else:
        builder.decal(patch(deck[FRONT], (0.03, 0.97), (0.8, 1)), Material.TRIM)


def _add_wheel_faces(
    builder: MeshBuilder, rng: np.random.Generator, style: Style, axles: np.ndarray, sill: float
) -> None:
    places = [(x, side * style.width / 2, style.wheel) for x in axles for side in (1, -1)]
    arches = np.array([_disc(*place, 1.17 * style.wheel) for place in places])
    arches[..., 2] = arches[..., 2].clip(min=sill)
    builder.decal(arches, Material.DARK, 1)
    for share, material, layer in ((rng.uniform(0.58, 0.74), Material.METAL, 2), (0.2, Material.TRIM, 3)):
        builder.decal([_disc(*place, share * style.wheel) for place in places], material, layer)


def _add_cabin(
    builder: MeshBuilder, rng: np.random.Generator, style: Style, belt: float, panelled: bool
) -> None:
    half = style.width / 2
    back, front = -0.5 + style.boot, 0.53 - style.bonnet
    roof_back, roof_front = back + style.rear_window, front - style.windscreen
    eaves, roof_half = style.height - rng.uniform(0.01, 0.022), half * rng.uniform(0.72, 0.84)
    rings = [
        _plan(back, front, half * 0.94, 0.028, (belt, belt)),
        _plan(roof_back, roof_front, roof_half, 0.02, (eaves, eaves)),
        _plan(roof_back + 0.05, roof_front - 0.06, roof_half * 0.75, 0.02, (style.height, style.height)),
    ]
    walls = builder.loft(rings, Material.BODY)[0]
    builder.decal(patch(walls[FRONT], (0, 1), (0.06, 0.97)), Material.GLASS)
    builder.decal(patch(walls[BACK], (0.03, 0.97), (rng.uniform(0.1, 0.3), 0.92)), Material.GLASS)
    edges = np.linspace(0, rng.uniform(0.88, 0.98), 3 if front - back < 0.66 else 4)
    pillar = rng.uniform(0.015, 0.05)
    windows = list(zip(edges[:-1] + 0.01, edges[1:] - pillar, strict=True))
    for start, end in windows[:1] if panelled else windows:
        left = patch(walls[LEFT], (start, end), (0.06, 0.92))
        builder.decal([left, left * [1, -1, 1]], Material.GLASS)
    for side in (1, -1):  # Mirrors, folded in: the box is that of the body.
        root = np.array([front - 0.07, side * half * 0.9, belt + 0.012])
        builder.tube([root, [root[0], side * half, root[2]]], 0.02, Material.TRIM, 1.2, sides=4)
