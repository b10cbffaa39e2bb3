"""Recognise the flight logs that are no tables."""

import re
from collections.abc import Callable
from pathlib import Path

from bbtrain.formats.flight_logs.autopilots import DATAFLASH_START, ULOG_START, read_dataflash, read_ulog
from bbtrain.formats.flight_logs.dji import CUE, read_subtitles
from bbtrain.formats.flight_logs.text_logs import read_gpx
from bbtrain.formats.pose_logs.samples import Bodies
from bbtrain.formats.text_file import is_text, open_text
from bbtrain.runtime.io.text_file import open_bytes

_START = 4096


def flight_log_reader(path: Path) -> tuple[str, Callable[[Path], Bodies]] | None:
    """The format's name and its reader."""
    if not path.is_file():
        return None
    with open_bytes(path) as file:
        start = file.read(len(ULOG_START))
    if start == ULOG_START:
        return "ulog", read_ulog
    if start.startswith(DATAFLASH_START):
        return "ardupilot", read_dataflash
    if not is_text(path):
        return None
    with open_text(path) as text:
        head = text.read(_START)
    if re.search(r"<(\w+:|!DOCTYPE )?gpx\b", head):
        return "gpx", read_gpx
    return ("dji_srt", read_subtitles) if CUE.search(head) else None
