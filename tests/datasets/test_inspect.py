import json

import cv2
import numpy as np
import pytest

from bbtrain.formats.pose_logs.reader import read_tum
from bbtrain.runtime.io.camera_info import read_camera_info


def test_out_holds_each_body_as_tum_under_a_safe_name(cli, tmp_path):
    rows = "".join(f"0.5,{name},{x},0,0,0,0,0,1\n" for x, name in enumerate(["../a", "A", "b"]))
    (tmp_path / "log.csv").write_text("t,body,x,y,z,qx,qy,qz,qw\n" + rows)
    done = cli("inspect", path=tmp_path / "log.csv", out=tmp_path / "out")
    assert list(json.loads(done.out)["bodies"]) == ["../a", "A", "b"]
    assert sorted(read_tum(path).positions[0, 0] for path in (tmp_path / "out").glob("*.txt")) == [0, 1, 2]


def test_out_holds_a_calibration_as_camera_info(cli, tmp_path):
    (tmp_path / "kalibr.txt").write_text("cam0:\n  intrinsics: [5, 6, 7, 8]\n  resolution: [16, 12]\n")
    done = cli("inspect", path=tmp_path / "kalibr.txt", out=tmp_path / "out")
    assert json.loads(done.out)["cameras"][0]["fy"] == read_camera_info(tmp_path / "out/camera.yaml").fy == 6


def test_a_video_a_mount_and_a_bundle(cli, tmp_path):
    video = cv2.VideoWriter(str(tmp_path / "a.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 20, (32, 16))
    for _ in range(5):
        video.write(np.zeros((16, 32, 3), np.uint8))
    video.release()
    found = json.loads(cli("inspect", path=tmp_path / "a.avi").out)
    assert (found["frames"], found["width"], found["rate_hz"]) == (5, 32, 20)
    (tmp_path / "calibration.yaml").write_text("pose:\n  position: [1, 2, 3]\nclock_offset: 0.5\n")
    assert json.loads(cli("inspect", path=tmp_path / "calibration.yaml").out)["clock_offset"] == 0.5
    (tmp_path / "manifest.yaml").write_text("version: 1\nclasses: [{name: quad}]\n")
    found = json.loads(cli("inspect", path=tmp_path).out)
    assert (found["kind"], found["classes"]) == ("bundle", [{"name": "quad"}])


@pytest.mark.parametrize("content", [b"", b"Dear diary", bytes(range(256)), b"a: [", b"<a>", b"{"])
def test_an_unknown_file_gets_one_line(cli, tmp_path, content):
    (tmp_path / "mystery").write_bytes(content)
    done = cli("inspect", path=tmp_path / "mystery")
    assert done.code and not done.out
    assert len(done.err.splitlines()) == 1 and "mystery" in done.err


def test_real_logs_and_calibrations(cli, shared):
    cases = sorted(shared.glob("formats/poses/*/expected.json")) + sorted(
        shared.glob("formats/cameras/*/*.json")
    )
    assert cases
    for case in cases:
        expected = json.loads(case.read_text())
        found = json.loads(cli("inspect", path=case.parent / expected["file"]).out)
        assert found["kind"] == expected["kind"]
        assert set(found.get("bodies", ())) == set(expected.get("bodies", ()))
        for name, body in expected.get("bodies", {}).items():
            ours, theirs = found["bodies"][name]["last"], body["last"]
            assert found["bodies"][name]["samples"] == body["samples"], case
            assert [ours["t"], *ours["position_m"]] == pytest.approx(
                [theirs["t"], *theirs["position_m"]], abs=1e-4
            )
            assert abs(np.dot(ours["quaternion_xyzw"], theirs["quaternion_xyzw"])) == pytest.approx(
                1, abs=1e-5
            )
        for ours, theirs in zip(found.get("cameras", ()), expected.get("cameras", ()), strict=True):
            for key, value in theirs.items():
                assert ours[key] == pytest.approx(value), case
