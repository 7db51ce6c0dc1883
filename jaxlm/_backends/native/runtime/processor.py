"""The processor that this process runs on."""

from functools import cache

import llvmlite.binding as llvm

from ...unsupported import Unsupported
from ..code.target import Target


@cache
def host() -> Target:
    triple = llvm.get_process_triple()
    if not triple.startswith(("x86_64", "aarch64", "arm64")):
        raise Unsupported(f"the processor is {triple}, and not x86-64 or ARM64")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems don't say, and the processor's name must do.
        features = ""
    return Target(triple, llvm.get_host_cpu_name(), features)
