import json
from dataclasses import replace

import cv2
import numpy as np
import pytest

from bbtrain.formats.calibrations import read_camera, read_cameras, write_camera_info
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.io.camera_info import read_camera_info

RADTAN = Camera(640, 480, 500.0, 510.0, 320.0, 240.0, "radtan", (-0.2, 0.1, 1e-5, 0.002))
FISHEYE = replace(RADTAN, model="equidistant")
RATIONAL = replace(RADTAN, distortion=(-0.2, 0.1, 1e-5, 0.002, 0.3, 0.4, 0.5, 0.6))
K, D = "[500, 0, 320, 0, 510, 240, 0, 0, 1]", "[-0.2, 0.1, 1e-5, 0.002]"
KALIBR = f"cam0: \n  camera_model: pinhole\n  intrinsics: [500, 510, 320, 240]\n  distortion_coeffs: {D}\n"
KALIBR += "  resolution: [640, 480]\n  distortion_model: "
TEXTS = {
    "kalibr": (KALIBR + "radtan", RADTAN),
    "kalibr fisheye": (KALIBR + "equidistant", FISHEYE),
    "rostopic echo": (
        f"height: 480\nwidth: 640\ndistortion_model: plumb_bob\nD: {D}\nK: {K}\n---\nK: 0\n",
        RADTAN,
    ),
    "python": (
        f"mtx: [[500, 0, 320], [0, 510, 240], [0, 0, 1]]\ndist: [{D}]",
        replace(RADTAN, width=None, height=None),
    ),
    "by columns": (f'{{"w": 640, "h": 480, "K": [500, 0, 0, 0, 510, 0, 320, 240, 1], "D": {D}}}', RADTAN),
    "orb-slam": (
        '%YAML:1.0\nCamera.type: "KannalaBrandt8"\n'
        "Camera.fx: 500\nCamera.fy: 510\nCamera.cx: 320\nCamera.cy: 240\n"
        "Camera.k1: -0.2\nCamera.k2: 0.1\nCamera.k3: 1e-5\nCamera.k4: 0.002\n"
        "Camera.width: 640\nCamera.height: 480",
        FISHEYE,
    ),
    "vins": (
        "model_type: PINHOLE\nimage_width: 640\nimage_height: 480\nfisheye: 1\n"
        "distortion_parameters: {k1: -0.2, k2: 0.1, p1: 1e-5, p2: 0.002}\n"
        "projection_parameters: {fx: 500, fy: 510, cx: 320, cy: 240}",
        RADTAN,
    ),
    "ost.txt": (
        "# oST version 5.0 parameters\n\n[image]\n\nwidth\n640\n\nheight\n480\n\n[left]\n\n"
        "camera matrix\n500 0 320\n0 510 240\n0 0 1\n\ndistortion\n-0.2 0.1 1e-5 0.002\n",
        RADTAN,
    ),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_each_kind_of_calibration_gives_its_camera(tmp_path, kind):
    text, camera = TEXTS[kind]
    (tmp_path / "camera").write_text(text)
    assert read_cameras(tmp_path / "camera") == [camera]


def write_storage(path, **entries):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for key, value in entries.items():
        storage.write(key, value)
    storage.release()


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
@pytest.mark.parametrize(
    "keys", [("camera_matrix", "distortion_coefficients"), ("cameraMatrix", "distCoeffs")]
)
@pytest.mark.parametrize("camera", [RADTAN, FISHEYE, RATIONAL], ids=["radtan", "fisheye", "rational"])
def test_what_opencv_writes_is_read(tmp_path, suffix, keys, camera):
    lens = dict(zip(keys, (camera.matrix, np.array([camera.distortion])), strict=True))
    path = tmp_path / f"camera.{suffix}"
    write_storage(path, image_Width=640, image_Height=480, fisheye_model=int(camera is FISHEYE), **lens)
    assert read_camera(path) == camera


def test_a_stereo_pair_is_two_cameras_and_taking_the_first_is_said(tmp_path, caplog):
    left, right = (np.array([[*RADTAN.distortion, k3]]) for k3 in (0.1, 0.2))
    write_storage(tmp_path / "pair.yml", M1=RADTAN.matrix, D1=left, M2=RADTAN.matrix, D2=right)
    assert read_camera(tmp_path / "pair.yml", 1).distortion[4] == 0.2
    assert not caplog.text
    assert read_camera(tmp_path / "pair.yml").distortion[4] == 0.1
    assert "the first is used" in caplog.text


@pytest.mark.parametrize("camera", [RADTAN, FISHEYE, RATIONAL, Camera(None, None, 1.0, 2.0, 3.0, 4.0)])
def test_camera_info_keeps_the_lens(tmp_path, camera):
    write_camera_info(tmp_path / "camera.yaml", camera)
    found, points = read_camera_info(tmp_path / "camera.yaml"), np.array([[0.3, -0.2, 1], [-0.5, 0.4, 1]])
    assert (found.width, found.height) == (camera.width, camera.height)
    np.testing.assert_array_equal(found.project(points), camera.project(points))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (KALIBR + "fov", "lens model fov is not supported"),
        (KALIBR.replace("pinhole", "omni").replace("[500", "[0.9, 500") + "radtan", "camera model omni"),
        (f"K: {K}\nlens_distortion_terms: {D}", "speaks of distortion"),
        (f"K: {K}\nD: {[0.1] * 14}", "up to 12"),
        ("K: [0, 0, 0, 0, 0, 0, 0, 0, 0]", "is it calibrated"),
        (f"K: {K}\nimage_width: 640", "width and height"),
        ("frames: a.mp4", "no camera matrix"),
        ("<a>" * 5000 + "</a>" * 5000, "levels"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
    ],
    ids=lambda value: value[:20],
)
def test_a_calibration_that_would_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "camera").write_text(text)
    with pytest.raises(InputError, match=message):
        read_cameras(tmp_path / "camera")


INFO = "width: 1280\nheight: 960\nK: [900, 0, 640, 0, 900, 480, 0, 0, 1]\ndistortion_model: plumb_bob\n"
EITHER_READER = pytest.mark.parametrize("read", [read_camera, read_camera_info])


@EITHER_READER
@pytest.mark.parametrize(
    ("more", "rectified", "expected"),
    [
        ("roi: {x_offset: 300, y_offset: 200, width: 640, height: 480}", False, (640, 480, 900, 340, 280)),
        (
            "roi: {x_offset: 0, y_offset: 0, width: 0, height: 0}\nbinning_x: 0",
            False,
            (1280, 960, 900, 640, 480),
        ),
        ("binning_x: 2\nbinning_y: 2", False, (640, 480, 450, 319.75, 239.75)),
        ("", True, (1280, 960, 800, 630, 470)),
    ],
)
def test_a_window_binning_and_rectification_change_the_camera(
    tmp_path, caplog, read, more, rectified, expected
):
    lens = "D: [-0.2, 0.05, 0, 0, 0]\nP: [800, 0, 630, 0, 0, 800, 470, 0, 0, 0, 1, 0]\n"
    (tmp_path / "info.yaml").write_text(INFO + lens + more)
    camera = read(tmp_path / "info.yaml", rectified=rectified)
    assert (*camera.size, camera.fx, camera.cx, camera.cy) == expected
    assert any(camera.distortion) != rectified and not caplog.text


@EITHER_READER
@pytest.mark.parametrize(
    ("focal", "terms", "doubted"),
    [
        (430, [-0.006, 0.04, -0.04, 0.007, 0], True),
        (480, [0.003, 0.001, -0.002, 0.0002], True),
        (600, [-0.28, 0.07, 0.0002, 0.0001, 0], False),
        (1200, [0.1, -0.2, 0.015, 0.002, 0], False),
    ],
)
def test_a_fisheye_published_as_plumb_bob_is_doubted(tmp_path, caplog, read, focal, terms, doubted):
    for model in ("radtan", "plumb_bob"):
        assert not caplog.text
        (tmp_path / "info.yaml").write_text(
            INFO.replace("900", str(focal)).replace("plumb_bob", model) + f"D: {terms}"
        )
        read(tmp_path / "info.yaml")
    assert ("distortion_model: equidistant" in caplog.text) == doubted


@pytest.mark.parametrize(("model", "camera"), [(None, FISHEYE), ("opencv_standard", RADTAN)])
def test_a_gyroflow_profile_is_a_fisheye_unless_it_says_otherwise(tmp_path, model, camera):
    lens = {"camera_matrix": camera.matrix.tolist(), "distortion_coeffs": camera.distortion}
    profile = {"calib_dimension": {"w": 640, "h": 480}, "distortion_model": model, "fisheye_params": lens}
    (tmp_path / "lens.json").write_text(json.dumps(profile))
    assert read_camera(tmp_path / "lens.json") == camera
    (tmp_path / "lens.json").write_text(json.dumps(profile | {"input_horizontal_stretch": 1.33}))
    with pytest.raises(InputError, match="stretched"):
        read_camera(tmp_path / "lens.json")
