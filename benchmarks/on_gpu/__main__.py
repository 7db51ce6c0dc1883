"""`python -m benchmarks.on_gpu`: check the answers on a GPU, and then time it beside optimistix.

It ends within 8 minutes, and writes each result as a line of JSON as soon as it has it. It fails if
an answer is wrong or missing, or if one of jaxlm's timings ends in an error.
"""

import argparse
import itertools
import json
import os
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from jaxlm._backends.sharding import core_count

from ..measure import table
from .answers import CHECKS, TOLERANCES
from .workers import Worker

MOST_SECONDS, SHARE_FOR_ANSWERS, LONGEST_TIMING = 460, 0.6, 30
MOST_WORKERS = 8  # Each holds some of the GPU's memory.
COMMAND_BUFFERS = "--xla_gpu_enable_command_buffer=+WHILE"


class Job(NamedTuple):
    name: str
    members: int
    solver: str = "jaxlm"
    lanes: int | None = None
    command_buffers: bool = False


def timing_jobs(quick, solvers):
    """What matters most comes first, as time may run out."""

    def races(*jobs):
        return [Job(name, members, solver) for name, members in jobs for solver in solvers]

    if quick:
        tuned = Job("decay", 1000, lanes=40, command_buffers=True)
        return [*races(("spots", 1000), ("layer", 4)), tuned]
    fits = lambda *sizes: [(name, size) for size in sizes for name in ("spots", "decay")]
    buffered = [("spots", 10**4), ("spots", 10**6), ("layer", 1024)]
    return [
        *races(*fits(10**6), ("layer", 1024), *fits(10**4)),
        *(Job(*job, command_buffers=True) for job in buffered),
        *(Job("spots", 10**6, lanes=2**power) for power in (14, 18, 20)),
        *races(*fits(10**5, 10**7)),
    ]


class Log:
    def __init__(self, file):
        self.file, self.records, self.lock = file, [], threading.Lock()

    def add(self, kind, **record):
        with self.lock:
            self.records.append(record := {"kind": kind, **record})
            print(json.dumps(record), file=self.file, flush=True)
            shown = (
                f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in record.items()
            )
            print(*shown, flush=True)


def check_answers(log, names, workers, deadline):
    waiting = queue.SimpleQueue()
    for job in [*itertools.product(TOLERANCES, names), *[None] * workers]:
        waiting.put(job)

    def work(_):
        worker = Worker(deadline)
        for dtype, name in iter(waiting.get, None):
            if time.monotonic() > deadline:
                result = {"error": "out of time"}
            else:
                worker = worker if worker.is_alive else Worker(deadline)
                result = worker.call("answers.run", name, dtype)
            log.add("answer", name=name, dtype=dtype, **result)
        worker.close()

    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(work, range(workers)))


def time_jobs(log, jobs, at_once, deadline, budget):
    def prepared(job):
        env = {"JAXLM_BACKEND": "xla"} if job.lanes else {}
        if job.command_buffers:
            env["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {COMMAND_BUFFERS}".strip()
        worker = Worker(deadline, **env)
        return worker, worker.call("speed.prepare", job.name, job.solver, job.members, job.lanes)

    for start in range(0, len(jobs), at_once):
        group = jobs[start : start + at_once]
        if time.monotonic() > deadline:
            for job in group:
                log.add("timing", **job._asdict(), error="out of time")
            continue
        with ThreadPoolExecutor(at_once) as pool:
            ready = list(pool.map(prepared, group))
        for job, (worker, failure) in zip(group, ready, strict=True):
            result = failure or worker.call("speed.run", budget, most_seconds=LONGEST_TIMING)
            worker.close()
            log.add("timing", **job._asdict(), **result)


def summarise(records):
    answers = [record for record in records if record["kind"] == "answer"]
    timings = [record for record in records if record["kind"] == "timing"]
    peers = {(r["name"], r["members"]): r for r in timings if r["solver"] != "jaxlm"}

    def row(ours):
        theirs = peers.get((ours["name"], ours["members"]), {})
        setting = [f"{ours['lanes']} lanes"] * bool(ours["lanes"])
        setting += ["command buffers"] * ours["command_buffers"]
        ratio = theirs["seconds"] / ours["seconds"] if "seconds" in theirs else ""
        pairs = (
            " / ".join(f"{r[key]:.4g}" if r.get(key) is not None else "-" for r in (ours, theirs))
            for key in ("first_call_seconds", "peak_gb", "solved", "cost")
        )
        return [ours["name"], ours["members"], ", ".join(setting), ours["seconds"], ratio, *pairs]

    header = ["job", "members", "setting", "seconds", "times optimistix"]
    header += ["first call, s", "peak GB", "share solved", "mean cost"]
    ours = [record for record in timings if record["solver"] == "jaxlm"]
    title = f"{records[0]['device']}, float32. Pairs are jaxlm / optimistix"
    table(title, header, [row(record) for record in ours if "error" not in record])
    faults = [record for record in answers if "error" in record]
    print(f"\n{len(answers) - len(faults)} of {len(answers)} answers are right.")
    faults += [record for record in ours if record.get("error") not in (None, "out of time")]
    for record in faults:
        case = record.get("dtype") or record["members"]
        print(f"FAILED {record['name']}, {case}: {record['error']}")
    return not faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, which a CPU can run")
    parser.add_argument("--output", default="on_gpu.jsonl", help="where to write the results")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*CHECKS, "speed"],
        metavar="NAME",
        help="some of the checks, or speed",
    )
    options, began = parser.parse_args(), time.monotonic()
    chosen = options.only or [*CHECKS, "speed"]
    # The main process leaves the GPU alone, or it would hold memory throughout.
    machine = (worker := Worker(began + MOST_SECONDS)).call("speed.machine")
    worker.close()
    if "error" in machine or (machine["platform"] == "cpu" and not options.quick):
        parser.error(
            machine.get("error", "JAX finds no GPU. Install its CUDA build, or pass --quick.")
        )
    workers, deadline = min(core_count(), MOST_WORKERS), began + MOST_SECONDS
    with open(options.output, "w", encoding="utf-8") as file:
        (log := Log(file)).add("machine", **machine)
        if names := [name for name in chosen if name in CHECKS]:
            share = SHARE_FOR_ANSWERS if "speed" in chosen else 1
            check_answers(log, names, workers, began + share * MOST_SECONDS)
        if "speed" in chosen:
            jobs = timing_jobs(
                options.quick, ["jaxlm", "optimistix"][: 1 + machine["has_optimistix"]]
            )
            time_jobs(log, jobs, workers, deadline, budget=0.1 if options.quick else 0.5)
    return summarise(log.records)


if __name__ == "__main__":
    raise SystemExit(not main())
