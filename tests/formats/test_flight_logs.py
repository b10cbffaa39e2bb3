import json

import numpy as np
import pymap3d
import pytest

from bbtrain.formats.flight_logs.geodetic import in_one_frame
from bbtrain.formats.pose_logs.reader import read_pose_log, read_trajectory, write_tum
from bbtrain.runtime.errors import InputError
from support.outdoors import ORIGIN, START, write_gpx

SECONDS = np.arange(6.0)
PATH = np.c_[30 * SECONDS, 5 * SECONDS**2, 2 * SECONDS]
FIXES = np.column_stack(pymap3d.enu2geodetic(*PATH.T, *ORIGIN))
ROWS = [(int(second), *fix) for second, fix in zip(SECONDS, FIXES.tolist(), strict=True)]
# START is 2023-11-14 22:13:20 UTC, or second 252818 of GPS week 2288.
POS = "% program : RTKPOST\n%  {} latitude(deg) longitude(deg) height(m) Q ns sdn(m) sde(m) sdu(m)\n"
AIRDATA = (
    "time(millisecond),datetime(utc),latitude,longitude,altitude_above_seaLevel(feet),"
    " compass_heading(degrees), pitch(degrees), roll(degrees),"
    "gimbal_heading(degrees),gimbal_pitch(degrees),gimbal_roll(degrees)\n"
) + "".join(
    f"{t + 7}000,2023-11-14 22:13:2{t},{a},{b},{h / 0.3048},90,-30,0,0,-90,0\n" for t, a, b, h in ROWS
)


def subtitles(cue):
    return "".join(
        f"{t + 1}\n00:00:0{t},000 --> 00:00:0{t + 1},000\n{cue.format(*fix)}\n\n" for t, *fix in ROWS
    )


DATED = {
    "utc": POS.format("UTC")
    + "".join(f"2023/11/14 22:13:2{t}.000 {a} {b} {h} 1 9 .2 .3 .6\n" for t, a, b, h in ROWS),
    "weeks": POS.format("GPST")
    + "".join(f"2288 {252818 + t}.0 {a} {b} {h} 1 9 .2 .3 .6\n" for t, a, b, h in ROWS),
    "airdata": AIRDATA,
    "spreadsheet": "\ufeffMy flight\n\n"
    + AIRDATA.replace(",", ";").replace(".", ",").upper().replace("\n", "\r\n"),
    "own table": "Time,Lat,Lon,Alt\n"
    + "".join(f"2023-11-14T23:13:2{t}+01:00,{a},{b},{h}\n" for t, a, b, h in ROWS),
}
SUBTITLES = {
    "mavic 2": subtitles("[latitude : {0}] [longtitude : {1}] [altitude: {2}]"),
    "mavic 3": subtitles("[latitude: {0}] [longitude: {1}] [rel_alt: 0.0 abs_alt: {2}]"),
    "mini": subtitles("F/2.8, GPS ({1}, {0}, 17), D 9.0m, H {2}m, H.S 1.0m/s"),
    "matrice": subtitles("HOME(1.0,2.0) GPS({0},{1},0.0M) BAROMETER:{2}M"),
}


def read(tmp_path, text):
    (tmp_path / "log").write_text(text, encoding="utf-8", newline="")
    return read_trajectory(tmp_path / "log")


@pytest.mark.parametrize("name", DATED | SUBTITLES)
def test_every_text_format_gives_the_same_path_and_clock(tmp_path, name):
    log = read(tmp_path, (DATED | SUBTITLES)[name])
    np.testing.assert_allclose(log.positions, PATH, atol=1e-3)
    np.testing.assert_allclose(log.times, SECONDS + START * (name in DATED), atol=1e-3, rtol=0)
    assert log.origin == pytest.approx(ORIGIN)
    assert log.stated_error == (pytest.approx(0.7) if name in ("utc", "weeks") else None)


def test_a_vehicle_that_dives_eastwards_and_a_gimbal_that_looks_down(tmp_path):
    vehicle = read(tmp_path, AIRDATA).poses[0, :3, :3]
    np.testing.assert_allclose(vehicle[:, :2].T, [[0.75**0.5, 0, -0.5], [0, 1, 0]], atol=1e-9)
    gimbal = read_pose_log(tmp_path / "log")["camera"].poses[0, :3, :3]
    np.testing.assert_allclose(gimbal.T, [[1, 0, 0], [0, -1, 0], [0, 0, -1]], atol=1e-9)


def test_logs_that_start_kilometres_apart_share_the_first_ones_origin(tmp_path):
    far = PATH + np.array([4000, -3000, 20])
    logs = [read_trajectory(write_gpx(tmp_path / "a.gpx", START + SECONDS, path)) for path in (PATH, far)]
    np.testing.assert_allclose(in_one_frame(logs, "z")[1].positions, far, atol=1e-3)
    with pytest.raises(InputError, match="leave it out"):
        in_one_frame(logs, "y")


@pytest.mark.parametrize("header", ["", "t x y z\n", "# t x y z\n"])
def test_positions_alone_stay_so_through_tum(tmp_path, header):
    log = read(tmp_path, header + "".join(f"{t} {x} {y} {z}\n" for t, (x, y, z) in enumerate(PATH + 1)))
    write_tum(tmp_path / "again.txt", log)
    again = read_trajectory(tmp_path / "again.txt")
    assert not log.has_attitude and not again.has_attitude
    np.testing.assert_allclose(again.positions, PATH + 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE gpx [<!ENTITY a "aa">]><gpx>&a;</gpx>', "XML entities"),
        ('<gpx><trkpt lat="1" lon="2"/></gpx>', "holds no position"),
        ('<gpx><trkpt lat="north" lon="2"/></gpx>', "not a number"),
        (subtitles("Good morning."), "holds no position"),
        ("t,lat,lon,alt\n0,474000000,85000000,420\n", "out of range"),
        ("lat,lon\n47.4,8.5\n", "need the columns"),
        (DATED["utc"].replace("latitude(deg)", "e-baseline(m)"), "as latitude and longitude"),
        ("ULog\x01\x125", "is damaged"),
    ],
    ids=lambda value: value[:16],
)
def test_a_log_without_a_flight_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_real_logs_end_where_their_own_parsers_say(shared):
    folder = shared / "data/flight_logs"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        log, first, last = read_trajectory(folder / name), expected["first"], expected["last"]
        end = pymap3d.geodetic2enu(*last.values(), *first.values())
        assert log.positions[-1, :2] == pytest.approx(end[:2], abs=0.3), name
        assert np.ptp(log.times) == pytest.approx(expected["duration_s"], abs=0.2), name
        assert log.has_attitude == expected["has_attitude"], name


@pytest.mark.parametrize("name", ["px4_v1_11.ulg", "px4_v1_15.ulg", "arducopter.bin", "airdata.csv"])
def test_real_multicopters_lean_the_way_that_they_accelerate(shared, name):
    """A swapped or mirrored axis would lose the correlation, or turn its sign."""
    log = read_trajectory(shared / "data/flight_logs" / name)
    times = np.arange(log.times[0] + 1, log.times[-1] - 15, 0.2)
    before, now, after = (log.at(times + step) for step in (-0.5, 0, 0.5))
    acceleration = (before - 2 * now + after)[:, :2, 3]
    assert all(np.corrcoef(acceleration[:, axis], now[:, axis, 2])[0, 1] > 0.3 for axis in (0, 1))


@pytest.mark.parametrize("name", ["px4_v1_11.ulg", "arducopter.bin"])
def test_a_log_that_lost_its_power_reads_up_to_there(shared, tmp_path, name):
    whole = shared / "data/flight_logs" / name
    (tmp_path / name).write_bytes(whole.read_bytes()[: whole.stat().st_size // 2])
    part, log = read_trajectory(tmp_path / name), read_trajectory(whole)
    assert 0.3 < len(part) / len(log) < 0.6
    np.testing.assert_allclose(part.positions[:100], log.positions[:100], atol=1e-3)
