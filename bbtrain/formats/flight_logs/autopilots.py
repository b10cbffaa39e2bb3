"""The binary logs of PX4 (ULog) and ArduPilot (DataFlash). Times are UTC if the receiver gave it."""

import io
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
from tqdm import tqdm

from bbtrain.formats.flight_logs.geodetic import (
    ENU_FROM_NED,
    GPS_AHEAD_OF_UTC,
    GPS_EPOCH,
    SEA_LEVEL,
    WEEK,
    Attitudes,
    FlightLog,
)
from bbtrain.formats.pose_logs.samples import UNNAMED, Bodies
from bbtrain.runtime.errors import InputError

ULOG_START, DATAFLASH_START = b"ULog\x01\x12\x35", b"\xa3\x95\x80"
MAX_BYTES = 2 << 30
_TOPICS = ["vehicle_global_position", "vehicle_local_position", "vehicle_attitude", "vehicle_gps_position"]
_MESSAGES = {
    "POS": ("Lat", "Lng", "Alt"),
    "ATT": ("Yaw", "Pitch", "Roll"),
    "GPS": ("Lat", "Lng", "Alt", "Status", "GWk", "GMS"),
    "GPA": ("HAcc", "VAcc"),
}


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    """Both parsers print what they skip, and raise anything at all for what they cannot."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES >> 30} GB for a flight log: cut it shorter")
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), np.errstate(all="ignore"):
            yield
    except (InputError, MemoryError, OSError):
        raise
    except Exception:
        raise InputError(f"{path} is damaged: download it from the vehicle again") from None


def _utc_offset(since_boot: np.ndarray, utc: np.ndarray) -> float:
    known = utc > GPS_EPOCH + WEEK
    return float(np.median((utc - since_boot)[known])) if known.any() else 0.0


def read_ulog(path: Path) -> Bodies:
    from pyulog import ULog

    with _parsing(path):
        topics = {each.name: each.data for each in ULog(str(path), _TOPICS).data_list if not each.multi_id}

        def columns(topic: str, *names: str) -> np.ndarray:
            return np.column_stack([topics[topic][name] for name in names]).astype(float)

        offset = 0.0
        if "time_utc_usec" in topics.get("vehicle_gps_position", ()):
            offset = _utc_offset(*columns("vehicle_gps_position", "timestamp", "time_utc_usec").T / 1e6)
        times = {topic: data["timestamp"] / 1e6 + offset for topic, data in topics.items()}
        if (topic := "vehicle_global_position") in topics:
            errors = np.hypot(*columns(topic, "eph", "epv").T)
            fixes = columns(topic, "lat", "lon", "alt")
            flight = FlightLog.from_fixes(path, times[topic], fixes, SEA_LEVEL, errors)
        elif (topic := "vehicle_local_position") in topics and topics[topic]["xy_valid"].any():
            stamps, rows = np.unique(
                np.where(topics[topic]["xy_valid"], times[topic], np.nan), return_index=True
            )
            flight = FlightLog.from_positions(stamps, columns(topic, "x", "y", "z")[rows] @ ENU_FROM_NED.T)
        else:
            raise InputError(f"{path} holds no position: give the whole log of a flight with a GPS fix")
        if (topic := "vehicle_attitude") in topics:
            quaternions = columns(topic, "q[1]", "q[2]", "q[3]", "q[0]")
            flight = flight.with_attitudes(Attitudes(times[topic], quaternions))
    return {UNNAMED: flight}


def read_dataflash(path: Path) -> Bodies:
    from pymavlink.DFReader import DFReader_binary

    os.environ.setdefault("PYMAVLINK_FAST_INDEX", "0")  # Its C indexer prints a line for each damaged byte.
    rows: dict[str, list[list[float]]] = defaultdict(list)
    progress = tqdm(desc=path.name, unit=" messages", leave=False, delay=2, disable=None)
    with progress, _parsing(path):
        reader = DFReader_binary(str(path), zero_time_base=True)
        while message := reader.recv_match(type=list(_MESSAGES)):
            if not getattr(message, "I", 0):  # Of several receivers, the first.
                name = message.get_type()
                rows[name].append([getattr(message, field, np.nan) for field in ("TimeUS", *_MESSAGES[name])])
            progress.update()
        reader.close()
        fused, angles, gps, accuracy = (
            np.array(rows[name], float).reshape(-1, 1 + len(fields)) for name, fields in _MESSAGES.items()
        )
        gps = gps[gps[:, 4] >= 3]
        offset = _utc_offset(
            gps[:, 0] / 1e6, GPS_EPOCH + WEEK * gps[:, 5] + gps[:, 6] / 1e3 - GPS_AHEAD_OF_UTC
        )
        fixes = fused if len(fused) else gps
        errors = None
        if len(accuracy):
            errors = np.interp(fixes[:, 0], accuracy[:, 0], np.hypot(*accuracy[:, 1:].T))
        flight = FlightLog.from_fixes(path, fixes[:, 0] / 1e6 + offset, fixes[:, 1:4], SEA_LEVEL, errors)
        return {
            UNNAMED: flight.with_attitudes(Attitudes.from_degrees(angles[:, 0] / 1e6 + offset, angles[:, 1:]))
        }
