"""What the benchmarks share: the cost of a program in a process of its own."""

import subprocess
import sys
import time
from contextlib import suppress

import psutil

BBTRAIN = "from bbtrain.commands.main import main; main()"


def measure(program: str, *arguments: object) -> tuple[float, float]:
    """Seconds and peak megabytes of a Python program, whose own output is discarded.

    Memory is sampled, since the peak that the kernel reports for a child includes its parent's.
    """
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-c", program, *map(str, arguments)], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        sys.exit("A measured run failed.")
    return time.perf_counter() - start, peak / 2**20
