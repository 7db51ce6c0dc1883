"""Functions that run in other processes.

A fault or a hang then costs one result, programs compile side by side, and each timing has its own
first call, peak memory and XLA flags.
"""

import importlib
import json
import os
import subprocess
import sys
import threading
import time
import traceback


class Worker:
    """A process that lives until `close`, or until a call overruns."""

    def __init__(self, deadline, **env):
        self.deadline = deadline
        # By default, each process of JAX would take three quarters of the GPU's memory.
        env = {**os.environ, "XLA_PYTHON_CLIENT_PREALLOCATE": "false", **env}
        self.process = subprocess.Popen(
            [sys.executable, "-m", __spec__.name],
            env=env | {"JAXLM_CACHE_DIR": "off"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    @property
    def is_alive(self):
        return self.process.poll() is None

    def call(self, function, *args, most_seconds=float("inf")):
        """The dict that `function`, such as "speed.run", returns; or one with an `error`."""
        seconds = min(most_seconds, self.deadline - time.monotonic())
        (timer := threading.Timer(seconds, self.process.kill)).start()
        try:
            print(json.dumps([function, args]), file=self.process.stdin, flush=True)
            return json.loads(self.process.stdout.readline())
        except (OSError, ValueError):
            code, is_late = self.process.wait(), timer.finished.is_set()
            return {"error": "out of time" if is_late else f"the process died with code {code}"}
        finally:
            timer.cancel()

    def close(self):
        self.process.kill()
        self.process.wait()


def serve():
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Whatever else is printed must not pass for a reply.
    for line in sys.stdin:
        function, args = json.loads(line)
        module, name = function.split(".")
        try:
            reply = getattr(importlib.import_module(f"{__package__}.{module}"), name)(*args)
        except Exception as error:
            traceback.print_exc()
            reply = {"error": f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"}
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    serve()
