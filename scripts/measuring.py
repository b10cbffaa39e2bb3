"""What the benchmarks share: the cost of a program in a process of its own."""

import os
import sys
import time

BBTRAIN = "from bbtrain.commands.main import main; main()"


def measure(program: str, *arguments: object) -> tuple[float, float]:
    """Seconds and peak megabytes of a Python program, whose own output is discarded."""
    start, command = time.perf_counter(), [sys.executable, "-c", program, *map(str, arguments)]
    quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
    _, status, usage = os.wait4(os.posix_spawn(sys.executable, command, os.environ, file_actions=quiet), 0)
    if status:
        sys.exit("A measured run failed.")
    return time.perf_counter() - start, usage.ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1 << 10)
