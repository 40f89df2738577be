"""Acts at a chosen moment of a real acmescan process. Python loads this through PYTHONPATH.

FAULT holds what `tests.cluster.tools.fault` was given. The moments are Python's audit events.
"""

import json
import os
import re
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

ROOT = os.getpid()


def _hold(gate):
    Path(gate, f"held-{os.environ.get('SLURM_ARRAY_TASK_ID', os.getpid())}").touch()
    deadline = time.monotonic() + 180
    while not Path(gate, "open").exists():
        if time.monotonic() > deadline:
            os._exit(99)
        time.sleep(0.01)


def _list_threads(gate):
    names = []
    for status in Path("/proc").glob("[0-9]*/status"):
        with suppress(OSError):
            if re.search(rf"(?m)^P?Pid:\t{ROOT}$", status.read_text()):
                names += [path.read_text().strip() for path in status.parent.glob("task/*/comm")]
    Path(gate, "threads").write_text(json.dumps(names))


def _install(event, pattern, nth, action, gate, tasks):
    token = os.pipe()  # holds a count that forked workers share
    os.write(token[1], bytes(4))

    def count():
        seen = int.from_bytes(os.read(token[0], 4)) + 1
        os.write(token[1], seen.to_bytes(4))
        return seen

    def hook(name, arguments):
        if name == event and re.search(pattern, str(arguments[0])) and count() == nth:
            if action.startswith("worker "):
                os.kill(os.getpid(), getattr(signal, action.split()[1]))
            elif action.startswith("group "):  # The test has made the process lead a group.
                os.killpg(ROOT, getattr(signal, action.split()[1]))
            elif action.startswith("SIG"):
                os.kill(ROOT, getattr(signal, action))
            else:
                {"hold": _hold, "threads": _list_threads}[action](gate)

    if tasks is None or int(os.environ.get("SLURM_ARRAY_TASK_ID", 0)) in tasks:
        sys.addaudithook(hook)


signal.signal(signal.SIGINT, signal.default_int_handler)  # Background shells start with it ignored.
_install(**json.loads(os.environ["FAULT"]))
