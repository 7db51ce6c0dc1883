"""Compiling with LLVM."""

import llvmlite.binding as llvm

from ..code.target import Target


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
