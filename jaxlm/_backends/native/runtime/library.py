"""Compiling with LLVM, and loading the result."""

import ctypes
import weakref
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from ..code.target import Target
from .symbols import outside_addresses

COMPILER = llvmlite.__version__, llvm.llvm_version_info


def object_file(text: str, target: Target, level: int) -> bytes:
    if target.is_windows:
        # The call of the stack probe needs a table, for which llvmlite reserves no memory unless
        # the module has some variable.
        text += "\n@reserved = global i64 0"
    # A context of its own, or the types and constants of every module would pile up.
    with (
        llvm.create_context() as context,
        llvm.parse_assembly(text, context) as module,
        target.machine(level) as machine,
    ):
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()  # LLVM may abort the process on a module that is malformed.
        if level:
            _remove_dead_cycles(module, machine)
        return machine.emit_object(module)


def _remove_dead_cycles(module: Any, machine: Any) -> None:
    """Such as the half of a symmetric matrix that a loop carries and never reads.

    The emitter has already folded, merged and hoisted, so LLVM's other passes would add only time.
    """
    with (
        llvm.create_pipeline_tuning_options() as options,
        llvm.create_pass_builder(machine, options) as builder,
        llvm.create_new_module_pass_manager() as passes,
    ):
        passes.add_aggressive_dce_pass()
        passes.run(module, builder)


class Library:
    """An object file in memory, until `close` or until it is collected."""

    def __init__(self, code: bytes, target: Target) -> None:
        addresses, context = outside_addresses(code), llvm.create_context()
        # llvmlite's memory manager keeps code and constants within reach of short addresses.
        self._engine = llvm.create_mcjit_compiler(
            llvm.parse_assembly("", context), target.machine(0), use_lmm=True
        )
        self.close = weakref.finalize(self, _close, self._engine, context)
        self.close.atexit = False  # XLA's threads may still be running it.
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        for variable, address in addresses.items():
            ctypes.c_void_p.from_address(self.address(variable)).value = address

    def address(self, name: str) -> int:
        return self._engine.get_global_value_address(name)


def _close(engine: Any, context: Any) -> None:
    """The garbage collector might take the context first, and LLVM would crash."""
    engine.close()
    context.close()
