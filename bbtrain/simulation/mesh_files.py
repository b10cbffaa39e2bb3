"""A user's own CAD files as vehicles."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import trimesh

from bbtrain.runtime.errors import InputError
from bbtrain.simulation.mesh import Material, Mesh, Skin
from bbtrain.simulation.rotors import find_rotors

SUFFIXES = (".stl", ".obj", ".ply", ".glb", ".dae")
UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
AXES = {
    sign + name: float(sign + "1") * axis
    for name, axis in zip("xyz", np.eye(3), strict=True)
    for sign in ("", "-")
}
MAX_BYTES, MAX_FACES = 256 << 20, 3_000_000
LENGTHS = (0.02, 50.0)  # Metres.
LARGEST_TEXTURE = 1024
UNLIKELY_RATIO = 1.5  # Of a vehicle's height to its least side, or of its width to its length.

PerFile = str | float | Mapping[str, str | float] | None

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class MeshFile:
    """A setting that is None must come from the file itself."""

    path: Path
    metres: float | None  # In one of its units.
    up: str | None
    forward: str
    spin_rotors: bool


def mesh_files(
    paths: Sequence[str], units: PerFile, up: PerFile, forward: PerFile, spin_rotors: bool
) -> list[MeshFile]:
    """The files named, and those in the folders named. A setting is for all, or a mapping by file name."""
    files: list[Path] = []
    for path in map(Path, paths):
        found = [each for each in (sorted(path.iterdir()) if path.is_dir() else [path]) if _is_mesh(each)]
        if not found:
            raise InputError(
                f"{path} is no mesh and holds none; give scene.meshes= STL, OBJ, PLY, GLB or DAE files"
            )
        files += found
    names = {name for path in files for name in (path.name, path.stem)}
    for key, setting in (("units", units), ("up", up), ("forward", forward)):
        if isinstance(setting, Mapping) and (unknown := set(setting) - names):
            raise InputError(f"scene.mesh_{key} names {min(unknown)}, which is not among scene.meshes")
    return [
        MeshFile(
            path,
            _metres(_setting_for(path, units)),
            _axis("up", _setting_for(path, up)),
            _axis("forward", _setting_for(path, forward)) or "x",
            spin_rotors,
        )
        for path in files
    ]


@lru_cache(maxsize=256)
def read_mesh(file: MeshFile) -> tuple[Mesh, float]:
    """The vehicle, and its length in metres."""
    parts = _parts(file.path)
    triangles = np.concatenate([part.triangles for part in parts])
    extents = np.ptp(triangles, axis=(0, 1))
    stated_metres, stated_up = _stated(file.path)
    metres, up = file.metres or stated_metres, file.up or stated_up
    spans = "{} spans {:.4g} x {:.4g} x {:.4g} of its units".format(file.path, *extents)
    if metres is None or up is None:
        wanted = [f"scene.mesh_units= ({', '.join(UNITS)}, or metres per unit)"] * (metres is None)
        if up is None:
            wanted.append(f"scene.mesh_up= (x, y or z; it is flattest along {'xyz'[extents.argmin()]})")
        raise InputError(f"{spans}, and does not say what they mean; give {' and '.join(wanted)}")
    if not LENGTHS[0] <= metres * extents.max() <= LENGTHS[1] or not extents.min() > 1e-4 * extents.max():
        raise InputError(f"{spans} of {metres:g} m, and is no vehicle; check scene.mesh_units=")
    if file.up is None and extents @ np.abs(AXES[up]) > UNLIKELY_RATIO * extents.min():
        raise InputError(f"{spans}: it should have {up} up, but is flatter another way; give scene.mesh_up=")
    if AXES[up] @ AXES[file.forward]:
        raise InputError(
            f"{file.path} cannot have {up} up and {file.forward} forward; give scene.mesh_forward="
        )
    axes = np.column_stack([AXES[file.forward], np.cross(AXES[up], AXES[file.forward]), AXES[up]])
    triangles, skin = metres * triangles @ axes, _skin(parts)
    rotors, solid = find_rotors(triangles, skin.colours) if file.spin_rotors else ([], slice(None))
    skin = Skin(skin.colours[solid], skin.texture_of[solid], skin.uv[solid], skin.textures)
    return Mesh.fitted(triangles[solid], _materials(skin.colours), rotors, np.empty((0, 3)), skin)


def describe(file: MeshFile) -> str:
    """Also warns where the axes look wrong."""
    mesh, length = read_mesh(file)
    sides = " x ".join(f"{side:.3f}" for side in length * mesh.sides)
    rotors = f", with {len(mesh.rotors) or 'no'} rotors found to spin" * file.spin_rotors
    _, width, height = mesh.sides
    if height > UNLIKELY_RATIO * min(1, width):
        logger.warning("%s seems to lie on its side; check scene.mesh_up=.", file.path)
    elif width > UNLIKELY_RATIO:
        logger.warning("%s is much wider than it is long; check scene.mesh_forward=.", file.path)
    return f"{file.path.name}: a cuboid of {sides} m{rotors}"


def _is_mesh(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in SUFFIXES and not path.name.startswith(".")


def _setting_for(path: Path, setting: PerFile) -> Any:
    return setting.get(path.name, setting.get(path.stem)) if isinstance(setting, Mapping) else setting


def _metres(units: Any) -> float | None:
    if units is None or (type(units) in (int, float) and units > 0):
        return units
    if str(units).lower() not in UNITS:
        raise InputError(f"scene.mesh_units is {units!r}; give {', '.join(UNITS)}, or the metres in one unit")
    return UNITS[str(units).lower()]


def _axis(key: str, name: Any) -> str | None:
    if name is not None and str(name).lower().lstrip("+") not in AXES:
        raise InputError(f"scene.mesh_{key} is {name!r}; give {', '.join(AXES)}")
    return None if name is None else str(name).lower().lstrip("+")


def _parts(path: Path) -> list[Any]:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES >> 20} MB for a mesh; decimate it")
    try:
        scene = trimesh.load_scene(path, process=False)
        placed = [scene.geometry[scene.graph[node][1]] for node in scene.graph.nodes_geometry]
        if sum(len(getattr(part, "faces", ())) for part in placed) > MAX_FACES:
            raise InputError(f"{path} is over the limit of {MAX_FACES} faces; decimate it")
        parts = [part for part in scene.dump() if isinstance(part, trimesh.Trimesh) and len(part.faces)]
        if parts and all(np.isfinite(part.triangles).all() for part in parts):
            return parts
    except InputError:
        raise
    except Exception as error:  # Each of trimesh's parsers raises its own kinds.
        logger.debug("trimesh cannot read %s: %r", path, error)
    raise InputError(f"{path} is damaged or holds no triangles; export it again")


def _stated(path: Path) -> tuple[float | None, str | None]:
    """The metres in a unit and the up axis, by the file or by its format's standard."""
    if path.suffix.lower() == ".glb":
        return 1.0, "y"
    if path.suffix.lower() == ".dae":
        root = ElementTree.parse(path).getroot()
        unit, up = root.find("{*}asset/{*}unit"), root.findtext("{*}asset/{*}up_axis", "Y_UP")
        metres = None
        with suppress(ValueError):
            metres = 1.0 if unit is None else float(unit.get("meter", "1"))
        return metres, {"X_UP": "x", "Y_UP": "y", "Z_UP": "z"}.get(up.strip())
    return None, None


def _skin(parts: list[Any]) -> Skin:
    colours, texture_of, uv = [], [], []
    textures: list[np.ndarray] = []
    for part in parts:
        count, visual, image = len(part.faces), part.visual, None
        if visual.kind == "texture":
            material = visual.material
            image = getattr(material, "baseColorTexture", None) or getattr(material, "image", None)
            colours.append(np.tile(material.main_color, (count, 1)))
        else:
            colours.append(visual.face_colors)
        textured = image is not None and visual.uv is not None
        texture_of.append(np.full(count, len(textures) if textured else -1))
        uv.append(np.nan_to_num(visual.uv[part.faces]) if textured else np.zeros((count, 3, 2)))
        if image is not None and textured:
            image = image.convert("RGB")
            image.thumbnail((LARGEST_TEXTURE, LARGEST_TEXTURE))
            textures.append(np.asarray(image)[..., ::-1])
            colours[-1] = trimesh.visual.uv_to_color(uv[-1].mean(1), image)
    bgr = np.concatenate([part[:, 2::-1] for part in colours]) / 255
    return Skin(bgr, np.concatenate(texture_of), np.concatenate(uv), tuple(textures))


def _materials(colours: np.ndarray) -> np.ndarray:
    """For repainting: faces of one colour share a material, and the commonest are the body's."""
    _, kind, counts = np.unique(
        (colours * 3.99).astype(int) @ [1, 4, 16], return_inverse=True, return_counts=True
    )
    choices = np.array([Material.BODY, Material.TRIM, Material.METAL, Material.DARK, Material.ACCENT])
    return choices[np.argsort(np.argsort(-counts))[kind] % len(choices)]
