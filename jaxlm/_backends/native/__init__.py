"""One compiled loop for a whole batch on a CPU.

Its folders are layers: code, functions, matrices, operations, kernel, runtime. Each imports only
from those before it. `call` runs a program, and `target` describes a processor to compile it for.
"""

from .code import target
from .runtime import call

__all__ = ["call", "target"]
