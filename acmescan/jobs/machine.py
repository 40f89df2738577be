"""Names the processor and the libraries, on which the last digits of a result depend."""

import os
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from acmescan.results.receipt import Machine

_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "pyarrow", "pgenlib", "bgen")


@cache
def this_machine() -> Machine:
    """Describe this machine. The processor has the name under which kernels are compiled."""
    import llvmlite.binding as llvm

    versions = {name: version for name in _LIBRARIES if (version := _installed_version(name))}
    return {
        "processor": f"{os.uname().machine} {llvm.get_host_cpu_name()}",
        "libraries": {"python": sys.version.split()[0]} | versions,
    }


def _installed_version(name: str) -> str | None:
    """A library's version, from the name of its metadata folder. Importing anything is slower."""
    if (spec := find_spec(name)) is None or spec.origin is None:
        return None
    package = Path(spec.origin).parent
    site = package.parent if package.name == name else package
    found = [path for kind in ("dist", "egg") for path in site.glob(f"{name}-*.{kind}-info")]
    return found[0].stem.split("-")[1] if len(found) == 1 else None
