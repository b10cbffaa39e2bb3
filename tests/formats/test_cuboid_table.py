import csv
from dataclasses import asdict

import numpy as np
import pytest

from bbtrain.formats.own_tables import read_cuboids, read_tracks, write_cuboids, write_tracks
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.cuboid_table import CORNERS, Cuboids, CuboidWriter
from bbtrain.runtime.io.track_table import Tracks


def some_cuboids(classes=("quad", "car", "quad")):
    rng = np.random.default_rng(0)
    cuboids = Cuboids.of(
        rng.uniform(-50, 700, (3, 8, 2)),
        image=["a.jpg", "b.jpg", "c.jpg"],
        t=1.7e9 + rng.random(3),
        track=[4, -1, 0],
        classes=classes,
        sides=rng.uniform(0.1, 2, (3, 3)),
        sigma=1.5,
    )
    cuboids.corners[1, 2] = np.nan
    return cuboids


def assert_same_rows(found, expected):
    for name, column in asdict(expected).items():
        if column.dtype == float and name != "t":
            np.testing.assert_allclose(getattr(found, name), column, atol=1e-4, err_msg=name)
        else:
            np.testing.assert_array_equal(getattr(found, name), column, err_msg=name)


@pytest.mark.parametrize("classes", [("quad", "car", ""), ("=1+1", "@x", "'-y"), ('a,"b"', "無人機", "nan")])
def test_cuboids_come_back_as_written_and_hold_no_formula(tmp_path, classes):
    write_cuboids(tmp_path / "labels.csv", some_cuboids(classes))
    assert_same_rows(read_cuboids(tmp_path / "labels.csv"), some_cuboids(classes))
    with (tmp_path / "labels.csv").open(encoding="utf-8") as file:
        assert not any(row["class"].startswith(("=", "@", "-", "+")) for row in csv.DictReader(file))


def test_rows_are_on_disk_before_the_writer_closes(tmp_path):
    with CuboidWriter(tmp_path / "detections.csv") as writer:
        assert len(read_cuboids(tmp_path / "detections.csv")) == 0
        writer.write(some_cuboids()[0])
        writer.write(Cuboids.empty())
        writer.write(some_cuboids()[1:])
        assert_same_rows(read_cuboids(tmp_path / "detections.csv"), some_cuboids())


@pytest.mark.parametrize(
    ("columns", "cells", "message"),
    [
        ("t,track", "0,1.5", "line 2: track must be a whole number"),
        ("t,track", ",1", "line 2: t is empty"),
        ("t,length,width,height", "0,1,0,1", "above zero"),
        ("t,length,width", "0,1,1", "no column height"),
        ("t,score", "0,inf", "infinite"),
        ("t,score", "inf,0", "t is infinite: correct it or remove the row"),
    ],
)
def test_senseless_cuboids_are_refused(tmp_path, columns, cells, message):
    (tmp_path / "found.csv").write_text(f"{columns},{','.join(CORNERS)}\n{cells}{',1' * 16}\n")
    with pytest.raises(InputError, match=message):
        read_cuboids(tmp_path / "found.csv", required=("t",))


def test_class_names_that_differ_only_in_case_are_pointed_out(tmp_path, caplog):
    write_cuboids(tmp_path / "labels.csv", some_cuboids(("Car", "car", "cafe\u0301")))
    assert read_cuboids(tmp_path / "labels.csv").classes.tolist() == ["Car", "car", "café"]
    assert "'Car' and 'car'" in caplog.text


def test_tracks_come_back_as_written(tmp_path):
    tracks = Tracks.of(np.eye(3), t=[0, 0.1, 0.2], track=7, classes="quad", depth=2.5, observable=[0, 0, 1])
    write_tracks(tmp_path / "tracks.csv", tracks)
    header = "t,track,class,x,y,z,vx,vy,vz,ax,ay,az,length,width,height,depth,depth_sigma,observable,"
    header += "size_from,score,coasting\n"
    assert (tmp_path / "tracks.csv").read_text().startswith(header)
    assert_same_rows(read_tracks(tmp_path / "tracks.csv"), tracks)
