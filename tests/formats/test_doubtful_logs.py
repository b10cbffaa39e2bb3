"""Logs whose unit of time, clock or order of the quaternion only their values show."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bbtrain.formats.pose_logs.reader import read_trajectory
from bbtrain.formats.table import open_table
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.timestamps import read_stamps

STEPS = np.arange(60)
TIMES = STEPS / 50
EPOCH = 1_700_000_000
POSITIONS = np.column_stack([1 + TIMES, TIMES**2, np.ones(60)])
FLYING = Rotation.from_euler("ZYX", np.column_stack([TIMES, 0.1 * np.sin(5 * TIMES), 0.05 * TIMES]))
XYZW = FLYING.as_quat()


@pytest.fixture
def read(tmp_path):
    def write_and_read(times, heading="", quaternions=XYZW, rows=STEPS, separator=" "):
        values = np.column_stack([times, POSITIONS, quaternions])[rows]
        header = heading and separator.join([heading, "x", "y", "z", "qx", "qy", "qz", "qw"])
        np.savetxt(tmp_path / "log", values, ["%.20g", *["%.9f"] * 7], separator, header=header, comments="")
        return read_trajectory(tmp_path / "log")

    return write_and_read


@pytest.mark.parametrize("heading", ["", "timestamp"])
@pytest.mark.parametrize("boot", [0, 41, 1500])
@pytest.mark.parametrize(("unit", "scale"), [("milli", 1e3), ("micro", 1e6), ("nano", 1e9)])
def test_the_rate_shows_the_unit_of_a_clock_since_boot(read, caplog, heading, boot, unit, scale):
    np.testing.assert_allclose(read((boot + TIMES) * scale, heading).times, boot + TIMES)
    assert len(caplog.records) == 1 and f"{unit}seconds (50 Hz)" in caplog.text


@pytest.mark.parametrize(
    ("heading", "seconds", "scale"),
    [
        ("t", STEPS, 1),
        ("time_s", 10 * STEPS, 1),
        ("t", EPOCH + 60 * STEPS, 1),
        ("t", EPOCH + TIMES, 1e6),
        ("TimeUS", 5 + TIMES, 1e6),
        ("time_boot_ms", TIMES, 1e3),
        ("t", TIMES - 0.5, 1),
    ],
)
def test_sound_times_get_no_warning(read, caplog, heading, seconds, scale):
    np.testing.assert_allclose(read(seconds * scale, heading).times, seconds, rtol=1e-14)
    assert not caplog.text


def test_a_stated_unit_that_gives_no_sensors_rate_is_doubted(read, caplog):
    read(TIMES, "time_ms")
    assert "ms may be the wrong time unit" in caplog.text


@pytest.mark.parametrize("header", ["# timecode format v2\n", "# timestamp format v2\n", ""])
def test_timecodes_are_milliseconds(tmp_path, caplog, header):
    (tmp_path / "video.pts").write_text(header + "".join(f"{1000 * time:.3f}\n" for time in TIMES))
    np.testing.assert_allclose(read_stamps(open_table(tmp_path / "video.pts")).times, TIMES)
    assert bool(caplog.text) != bool(header)


@pytest.mark.parametrize("heading", ["", "t"])
def test_two_runs_over_the_same_times_are_refused(read, heading):
    with pytest.raises(InputError, match=r"goes back from 0\.78 to 0\.00 s.*a file of its own"):
        read(STEPS % 40 / 50, heading)


@pytest.mark.parametrize(
    "rows", [STEPS[::-1], np.random.default_rng(0).permutation(60), np.r_[:10, 11:40, 10, 40:60]]
)
def test_rows_out_of_order_are_no_restart(read, caplog, rows):
    np.testing.assert_allclose(read(TIMES, rows=rows).positions, POSITIONS)
    assert not caplog.text


@pytest.mark.parametrize("heading", ["", "t"])
def test_a_few_zero_stamps_are_left_out(read, caplog, heading):
    stamped = STEPS % 20 > 0
    np.testing.assert_array_equal(read((EPOCH + TIMES) * stamped, heading).times, EPOCH + TIMES[stamped])
    assert "3 samples have a zero for their time" in caplog.text


def test_a_frame_needs_a_time_other_than_an_unset_zero(tmp_path):
    np.savetxt(tmp_path / "times.txt", [0, *(EPOCH + TIMES)])
    with pytest.raises(InputError, match="line 1: the time is zero"):
        read_stamps(open_table(tmp_path / "times.txt"))


@pytest.mark.parametrize(("scale", "separator", "heading"), [(1e9, ",", 2.0), (1, " ", 0.0)])
def test_w_is_first_if_only_that_keeps_the_body_upright(read, caplog, scale, separator, heading):
    turns = Rotation.from_rotvec([0, 0, heading]) * FLYING
    body = read((EPOCH + TIMES) * scale, quaternions=np.roll(turns.as_quat(), 1, axis=1), separator=separator)
    np.testing.assert_allclose(body.quaternions, turns.as_quat(), atol=1e-8)
    assert "is read with w first" in caplog.text


def test_a_header_settles_a_body_that_may_be_upside_down(read, caplog):
    still = np.tile([1.0, 0, 0, 0], (60, 1))
    np.testing.assert_array_equal(read(TIMES, "t", still).quaternions, still)
    assert not caplog.text
    np.testing.assert_array_equal(read(TIMES, "", still).quaternions, still)
    assert "may have w first" in caplog.text


@pytest.mark.parametrize("world", [0, -90], ids=["z up", "y up"])
@pytest.mark.parametrize("body", [0, -90, 180], ids=["vehicle", "camera", "downward camera"])
def test_w_last_gets_no_warning_whatever_the_axes(read, caplog, world, body):
    turns = (
        Rotation.from_euler("x", world, degrees=True) * FLYING * Rotation.from_euler("x", body, degrees=True)
    )
    np.testing.assert_allclose(
        read(TIMES, quaternions=turns.as_quat()).quaternions, turns.as_quat(), atol=1e-8
    )
    assert not caplog.text
