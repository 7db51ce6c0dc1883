"""On a platform where no real machine has run a kernel, another process tries some first.

A fault in loading or running machine code kills its process, and no handler can undo that.
"""

import os
import platform
import subprocess
import sys
from dataclasses import astuple
from functools import cache
from pathlib import Path

from ...._tracing import digests
from ... import cache as disk
from ...unsupported import FailedProbe
from ..code.target import Target
from .library import COMPILER

_MOST_SECONDS = 120  # It takes a few.


def check_platform(target: Target) -> None:
    if not _is_tested(target) and (fault := _fault_on(target)):
        raise FailedProbe(f"a trial of the native kernel on {target.triple} {fault}")


def _is_tested(target: Target) -> bool:
    return target.is_x86 and "linux" in target.triple


@cache
def _fault_on(target: Target) -> str | None:
    """Only a pass is kept on disk, as a machine that is short of memory may fail just once."""
    # What a process may execute depends on the system's version and on the interpreter's rights.
    system = platform.release(), sys.executable
    key = digests.digest(("probe", target, system, COMPILER, digests.RELEASES))
    if key and disk.read(key):
        return None
    fault = _run_probe(target)
    if key and not fault:
        disk.write(key, b"passed")
    return fault


def _run_probe(target: Target) -> str | None:
    # In a frozen or embedding program, `sys.executable` would start that program again.
    if getattr(sys, "frozen", False) or "python" not in Path(sys.executable or "").name.lower():
        return "needs a Python interpreter, and this program has none to start"
    env = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    paths = [Path(__file__).parents[4], *sys.path]
    env |= {"PYTHONPATH": os.pathsep.join(map(str, paths)), "JAX_PLATFORMS": "cpu"}
    env |= {"JAXLM_BACKEND": "native", "JAXLM_CACHE_DIR": "off"}
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", f"{digests.PACKAGE}._probe", *astuple(target)],
            env=env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_MOST_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return f"didn't end in {_MOST_SECONDS} seconds"
    except OSError as error:
        return f"couldn't be started ({error})"
    if done.returncode == 0:
        return None
    last_line = done.stderr.strip().rpartition("\n")[2][-200:]
    return f"ended with code {done.returncode}" + f" ({last_line})" * bool(last_line)
