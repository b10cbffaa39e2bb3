import re
from contextlib import nullcontext

import numpy as np
import pytest
import trimesh

from bbtrain.formats.own_tables import read_cuboids
from bbtrain.runtime.errors import InputError
from bbtrain.simulation import mesh_files as files
from bbtrain.simulation.mesh import ROTOR_THICKNESS
from bbtrain.simulation.mesh_files import mesh_files, read_mesh

HUBS = np.array([[x, y, 0.04] for x in (-0.15, 0.15) for y in (-0.2, 0.2)])
RADIUS = 0.1
SIDES = [0.3 + 2 * RADIUS, 0.4 + 2 * RADIUS, 0.07 + ROTOR_THICKNESS * RADIUS]
Y_UP = trimesh.transformations.rotation_matrix(-np.pi / 2, [1, 0, 0])


def box(extents, centre):
    return trimesh.creation.box(extents).apply_translation(centre)


def quadrotor(blades_apart=False):
    """In metres, z up, and far from the origin. Every propeller lies along x."""
    parts = [box([0.3, 0.4, 0.05], [0, 0, -0.005])]
    for hub in HUBS:
        parts.append(box([0.02, 0.02, 0.016], hub - [0, 0, 0.012]))
        if blades_apart:
            parts += [box([0.096, 0.012, 0.004], hub + np.array([x, 0, 0])) for x in (-0.052, 0.052)]
        else:
            parts.append(box([2 * RADIUS, 0.012, 0.004], hub))
    return trimesh.util.concatenate(parts).apply_translation([3, -2, 1])


def read(path, units=None, up=None, forward=None, spin=True):
    (file,) = mesh_files([str(path)], units, up, forward, spin)
    return read_mesh(file)


@pytest.mark.parametrize(
    ("name", "scale", "units", "up"),
    [
        ("a.stl", 1000, "mm", "z"),
        ("b.OBJ", 1 / 0.0254, "in", "y"),
        ("c.ply", 50, 0.02, "z"),
        ("d.glb", 1, None, None),
        ("e.dae", 1, None, None),
    ],
)
def test_every_format_gives_the_same_vehicle_with_its_rotor_discs(tmp_path, name, scale, units, up):
    model = quadrotor().apply_scale(scale)
    (model if up == "z" else model.apply_transform(Y_UP)).export(tmp_path / name)
    mesh, length = read(tmp_path / name, units, up)
    np.testing.assert_allclose(length * mesh.sides, SIDES, atol=1e-3)
    hubs = sorted((length * rotor.hub[:2]).round(2).tolist() for rotor in mesh.rotors)
    assert hubs == HUBS[:, :2].tolist()


def test_separate_blades_make_one_rotor_and_rotors_may_stay_still(tmp_path):
    quadrotor(blades_apart=True).export(tmp_path / "quad.stl")
    mesh, length = read(tmp_path / "quad.stl", "m", "z")
    np.testing.assert_allclose([length * rotor.radius for rotor in mesh.rotors], [RADIUS] * 4, atol=1e-3)
    mesh, length = read(tmp_path / "quad.stl", "m", "z", forward="y", spin=False)
    assert not mesh.rotors
    np.testing.assert_allclose(length * mesh.sides, [0.42, 0.5, 0.072], atol=1e-4)


def test_what_a_file_does_not_say_is_asked_for(tmp_path, monkeypatch):
    quadrotor().apply_scale(1000).export(tmp_path / "quad.stl")
    quadrotor().export(tmp_path / "z_up.glb")
    (tmp_path / "broken.ply").write_text("ply\nformat ascii 1.0\nelement vertex 9")
    refusals = {
        ("quad.stl", None, None): "spans 500 x 420 x 72 .*mesh_units=.*mesh_up=.*flattest along z",
        ("quad.stl", "m", "z"): "check scene.mesh_units=",
        ("quad.stl", "furlongs", "z"): "give m, cm",
        ("z_up.glb", None, None): "flatter another way",
        ("broken.ply", "m", "z"): "export it again",
        ("absent.stl", "m", "z"): "is no mesh",
    }
    for (name, units, up), message in refusals.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path / name, units, up)
    monkeypatch.setattr(files, "MAX_FACES", 50)
    with pytest.raises(InputError, match="decimate"):
        read(tmp_path / "quad.stl", "mm", "z")


@pytest.mark.parametrize(
    ("stated", "asked"),
    [
        ('<unit meter="1.000000e+00"/><up_axis>Z_UP</up_axis>', None),
        ('<unit meter="1.0.0"/><up_axis>Z_UP</up_axis>', "mesh_units="),
        ("<up_axis>UP</up_axis>", "mesh_up="),
        ("<up_axis> </up_axis>", "mesh_up="),
    ],
)
def test_a_collada_header_is_read_or_questioned(tmp_path, stated, asked):
    text = quadrotor().export(file_type="dae").decode()
    (tmp_path / "quad.dae").write_text(re.sub("<up_axis>.*</up_axis>", stated, text))
    with pytest.raises(InputError, match=asked) if asked else nullcontext():
        assert read(tmp_path / "quad.dae")[1] == pytest.approx(SIDES[0], abs=1e-3)


@pytest.mark.parametrize(
    ("up", "forward", "doubted"), [("z", "x", ""), ("y", "x", "mesh_up="), ("z", "y", "mesh_forward=")]
)
def test_unlikely_axes_get_a_warning(tmp_path, caplog, up, forward, doubted):
    box([4.5, 2.4, 1.4], [0, 0, 0]).export(tmp_path / "car.stl")
    files.describe(*mesh_files([str(tmp_path)], "m", up, forward, False))
    assert doubted in caplog.text and bool(caplog.text) == bool(doubted)


def test_a_scene_flies_the_meshes_at_their_true_size(cli, tmp_path):
    (tmp_path / "cad").mkdir()
    quadrotor().apply_scale(1000).export(tmp_path / "cad" / "big.stl")
    quadrotor().apply_scale(50).export(tmp_path / "cad" / "small.ply")
    keys = {"train": 1, "val": 0, "test": 0, "seconds": 0.5, "targets": 8, "meshes": tmp_path / "cad"}
    keys |= {"mesh_units": "{big.stl:mm,small:cm}", "mesh_up": "z"}
    keys = {f"scene.{key}": value for key, value in keys.items()}
    assert cli("simulate", scene="drone_looks", out=tmp_path / "takes", **keys).code == 0
    truth = read_cuboids(tmp_path / "takes" / "drone_looks_train_0000" / "truth.csv")
    assert set(truth.sides[:, 0].round(2)) == {0.25, 0.5}


def test_the_rotors_of_real_airframes_are_found(shared):
    found = {
        file.path.stem: len(read_mesh(file)[0].rotors)
        for file in mesh_files([str(shared / "data/airframes")], "m", "z", None, True)
    }
    assert found.pop("firefly") == 6 and set(found.values()) == {4}
