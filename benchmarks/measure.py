"""Timing, and printing tables."""

import json
import os
import subprocess
import sys
import time
from typing import Any, NamedTuple
from unittest import mock

import jax


class Timed(NamedTuple):
    seconds: float
    compile_seconds: float
    scratch_bytes: int
    output: Any


def best_times(*calls, budget=1.5):
    """The shortest time of each call. They take turns, so that all meet the same interference."""
    times = [[] for _ in calls]

    def wants_more(spent):  # A second run spares a short call the cost of first touching memory.
        return sum(spent) < (4 * budget if len(spent) < 2 else budget) and len(spent) < 200

    while unfinished := [i for i, spent in enumerate(times) if wants_more(spent)]:
        for i in unfinished:
            began = time.perf_counter()
            jax.block_until_ready(calls[i]())
            times[i].append(time.perf_counter() - began)
    return [min(spent) for spent in times]


def on_backend(name, function):
    """Mark a function to be compiled for one of jaxlm's back ends."""
    function.environment = {"JAXLM_BACKEND": name}
    return function


def compile_timed(function, *args):
    """The executable, and the seconds that it took, tracing included."""
    with mock.patch.dict(os.environ, getattr(function, "environment", {})):
        began = time.perf_counter()
        return jax.jit(function).lower(*args).compile(), time.perf_counter() - began


def race(functions, *args, budget=1.5):
    """Compile each function, and time them on the same arguments."""
    args, outputs = jax.device_put(args), {}
    compiled, compile_times = zip(*(compile_timed(f, *args) for f in functions), strict=True)

    def runner(i):
        def run():
            outputs[i] = compiled[i](*args)
            return outputs[i]

        return run

    times = best_times(*map(runner, range(len(compiled))), budget=budget)
    scratch = [getattr(c.memory_analysis(), "temp_size_in_bytes", 0) for c in compiled]
    return list(map(Timed, times, compile_times, scratch, outputs.values()))


def in_subprocess(module, function, *args, cores=None):
    """Call a function in a fresh interpreter, which may be confined to some cores."""
    confine = f"os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[:cores]})" if cores else ""
    call = f"m.{function}(*{args!r})"
    code = f"import os, json\n{confine}\nimport {module} as m\nprint(json.dumps({call}))"
    output = subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    return json.loads(output.splitlines()[-1])


def table(title, header, rows):
    """Print a Markdown table, a row at a time."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(
            "|",
            " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row),
            "|",
            flush=True,
        )
