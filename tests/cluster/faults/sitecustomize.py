"""Acts at a chosen moment of a real acmescan process. Python loads this through PYTHONPATH.

FAULT holds what `tests.cluster.tools.fault` was given. The moments are Python's audit events.
"""

import json
import os
import re
import signal
import sys
import time
from itertools import count
from pathlib import Path


def _hold(gate):
    Path(gate, f"held-{os.environ.get('SLURM_ARRAY_TASK_ID', os.getpid())}").touch()
    deadline = time.monotonic() + 180
    while not Path(gate, "open").exists():
        if time.monotonic() > deadline:
            os._exit(99)
        time.sleep(0.01)


def _list_threads(gate):
    names = [path.read_text().strip() for path in Path("/proc/self/task").glob("*/comm")]
    Path(gate, "threads").write_text(json.dumps(names))


def _install(event, pattern, nth, action, gate, tasks):
    seen = count(1)

    def hook(name, arguments):
        if name == event and re.search(pattern, str(arguments[0])) and next(seen) == nth:
            if action.startswith("SIG"):
                os.kill(os.getpid(), getattr(signal, action))
            else:
                {"hold": _hold, "threads": _list_threads}[action](gate)

    if tasks is None or int(os.environ.get("SLURM_ARRAY_TASK_ID", 0)) in tasks:
        sys.addaudithook(hook)


signal.signal(signal.SIGINT, signal.default_int_handler)  # Background shells start with it ignored.
_install(**json.loads(os.environ["FAULT"]))
