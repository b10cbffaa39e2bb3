"""The subtitles that a DJI drone saves beside its video. Times are the video's own."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from bbtrain.formats.flight_logs.geodetic import GIMBAL, SEA_LEVEL, TAKE_OFF, Attitudes, FlightLog
from bbtrain.formats.pose_logs.samples import UNNAMED, Bodies
from bbtrain.formats.text_file import read_text

MAX_CHARACTERS = 128 << 20
CUE = re.compile(r"(?m)^[ \t]*(\d{1,3}):(\d\d):(\d\d)[,.](\d{3})[ \t]*-->")
_NUMBER = r"([-+]?\d{1,9}(?:\.\d{1,20})?)"
_NAMED = re.compile(rf"\b([a-z_]{{1,12}}) ?[: ] ?{_NUMBER}")
_TRIPLE = re.compile(rf"\b(?:gps|rtk) ?\( ?{_NUMBER}, ?{_NUMBER}(?:, ?{_NUMBER}(m)?)?")
_HEIGHTS = dict.fromkeys(("abs_alt", "altitude"), SEA_LEVEL) | dict.fromkeys(
    ("rel_alt", "barometer", "hb", "h"), TAKE_OFF
)
_LONGEST_HOLD = 0.35  # Seconds. A cue comes with each frame, and a new fix only five or ten times a second.


def _values(cue: str) -> dict[str, float]:
    values = {name: float(number) for name, number in _NAMED.findall(cue)}
    if triple := _TRIPLE.search(cue):
        # Models that end the triple with a height begin it with the latitude, and the others the other way.
        pair = [float(triple[1]), float(triple[2])][:: 1 if triple[4] else -1]
        values["latitude"], values["longitude"] = pair if abs(pair[0]) <= 90 else pair[::-1]
    return {"longitude": values.get("longtitude", np.nan)} | values  # Some models spell it so.


def _without_holds(times: np.ndarray, fixes: np.ndarray) -> np.ndarray:
    """With each briefly repeated fix moved on towards the next."""
    fresh = np.flatnonzero(np.r_[True, np.diff(fixes[:, :2], axis=0).any(axis=1)])
    spans = np.r_[np.diff(times[fresh]), np.inf].repeat(np.diff(fresh, append=len(times)))
    moving = np.column_stack([np.interp(times, times[fresh], column) for column in fixes[fresh].T])
    return np.where((spans < _LONGEST_HOLD)[:, None], moving, fixes)


def read_subtitles(path: Path) -> Bodies:
    parts = CUE.split(unicodedata.normalize("NFKC", read_text(path, MAX_CHARACTERS)).lower())
    times = np.array([parts[k::5] for k in range(1, 5)], float).T @ [3600, 60, 1, 0.001]
    cues = list(map(_values, parts[5::5]))

    def columns(*names: str) -> np.ndarray:
        return np.array([[cue.get(name, np.nan) for name in names] for cue in cues]).reshape(-1, len(names))

    height = next((name for name in _HEIGHTS if any(name in cue for cue in cues)), "h")
    fixes = columns("latitude", "longitude", height)
    fixes[~fixes[:, :2].any(axis=1)] = np.nan
    flight = FlightLog.from_fixes(path, times, _without_holds(times, fixes), _HEIGHTS[height])
    angles = Attitudes.from_degrees(times, columns("gb_yaw", "gb_pitch", "gb_roll"))
    gimbal = flight.with_attitudes(angles, gimbal=True)
    return {UNNAMED: flight} | ({GIMBAL: gimbal} if gimbal.is_gimbal else {})
