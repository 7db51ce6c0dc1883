"""The processor to compile for, and LLVM itself."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from ..program import Unsupported


@dataclass(frozen=True)
class Target:
    triple: str
    cpu: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def vector_bytes(self) -> int:
        return 64 if self.has("avx512f") else 32 if self.has("avx") else 16

    @property
    def registers(self) -> int:
        return 16 if self.is_x86 and not self.has("avx512f") else 32

    @property
    def has_fma(self) -> bool:
        return self.has("fma") or not self.is_x86

    def machine(self, level: int = 2) -> Any:
        return llvm.Target.from_triple(self.triple).create_target_machine(
            self.cpu, self.features, level, reloc="pic", codemodel="small", jit=True
        )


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


class Library:
    """Machine code in memory, until `close`."""

    def __init__(self, text: str, target: Target, level: int = 2) -> None:
        # A context of its own, or the types and constants of every module would pile up.
        self._context, machine = llvm.create_context(), target.machine(level)
        module = llvm.parse_assembly(text, self._context)
        module.verify()  # LLVM may abort the process on a module that is malformed.
        # The emitter has already folded, merged and hoisted, so LLVM's optimiser would add only
        # time. Code generation removes what is dead.
        # llvmlite's memory manager keeps code and constants within reach of short addresses.
        self._engine = llvm.create_mcjit_compiler(module, machine, use_lmm=True)
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return self._engine.get_global_value_address(name)

    def close(self) -> None:
        self._engine.close()
        self._context.close()
