"""Runs the compiler in a process of its own.

Numba's settings are global. It reads them when it is imported, and builds some of them into its
code generator for good. Compiling in the calling program would therefore change that program's
settings, and would let them into kernels that are cached for every later run. So the calling
program never imports Numba: it sends each request to a child process, which lives until the
program ends so that Numba is imported only once.
"""

import atexit
import gc
import os
import subprocess
import sys
import traceback
from collections.abc import Sequence
from functools import cache
from multiprocessing.connection import Connection, Pipe

from acmescan.jit.cache import Signature


def compile_in_child(kernel: str, signature: Signature, entry: str) -> bytes:
    """The LLVM bitcode of `compiler.compile_kernel`. Only one thread may call this at a time."""
    connection = _connection(os.getpid())
    try:
        connection.send((kernel, signature, entry))
        reply: bytes | Exception = connection.recv()
    except BaseException as error:
        # After an interrupt, this request's reply would be taken for that of the next request.
        connection.close()
        _connection.cache_clear()
        if isinstance(error, EOFError | ConnectionError):
            raise ChildProcessError(
                f"the process that compiles {kernel} ended early, perhaps for lack of memory"
            ) from error
        raise
    if isinstance(reply, Exception):
        raise reply
    return reply


def start_module(module: str, *descriptors: int, flags: Sequence[str] = ()) -> None:
    """Run one of this package's modules in a silent child process, which ends with this one.

    Args:
        module: The module's full name.
        descriptors: Open files that the child inherits. It gets their numbers as its arguments.
        flags: Further arguments.
    """
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    # The child must import the same copy of the package as this process did.
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", module, *map(str, descriptors), *flags],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=environment,
        pass_fds=descriptors,
        start_new_session=True,  # Ctrl-C is for this process to handle.
    )
    atexit.register(child.wait)
    atexit.register(child.kill)  # The last to be registered runs first.


@cache
def _connection(pid: int) -> Connection:
    """The connection to the compiler of process `pid`. A forked worker thus starts its own."""
    ours, theirs = Pipe()
    with theirs:
        start_module(__name__, theirs.fileno())
    return ours


def _serve(connection: Connection) -> None:
    """Answer requests. When the parent has gone, `recv` raises an error that ends the process."""
    os.chdir("/")  # Numba also takes settings from a file in the working directory.
    gc.disable()  # Numba makes many objects that live on, so collecting only costs time.
    while request := connection.recv():
        try:
            from acmescan.jit.compiler import compile_kernel

            connection.send(compile_kernel(*request).as_bitcode())
        except Exception as error:
            # Numba's own exceptions cannot be unpickled without importing Numba.
            plain = type(error) is TypeError
            connection.send(error if plain else RuntimeError(traceback.format_exc()))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
