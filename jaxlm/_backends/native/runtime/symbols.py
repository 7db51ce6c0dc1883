"""The functions outside an object file that its code calls.

A direct call reaches 128 MB on ARM64 and 2 GB on x86-64, and LLVM's Mach-O loader aborts the
process if the callee is further away. So the code calls an outside function only through a pointer
variable, named `OUTSIDE` and then the function's name, which is filled in after loading.
"""

import ctypes
import importlib
import os
import re
import struct

from ...host import HOST_CALL
from ...unsupported import Unsupported
from ..code.target import OUTSIDE
from . import callbacks

_MACH_O_MAGIC, _MACH_O_HEADER_BYTES, _LC_DYSYMTAB = b"\xcf\xfa\xed\xfe", 32, 0xB


def outside_addresses(code: bytes) -> dict[str, int]:
    """The value for each of those variables."""
    if _has_undefined_mach_o_symbols(code):
        raise Unsupported("LLVM made it call a library function, which may be out of reach")
    names = {name.decode() for name in re.findall(rf"{OUTSIDE}(\w+)".encode(), code)}
    return {OUTSIDE + name: _address(name) for name in names}


def _address(name: str) -> int:
    if name == HOST_CALL:
        return ctypes.cast(callbacks.entry, ctypes.c_void_p).value or 0
    if name.startswith("lapack_"):
        return _lapack_address(name.removeprefix("lapack_"))
    c_library = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)
    return ctypes.cast(c_library[name], ctypes.c_void_p).value or 0


def _lapack_address(name: str) -> int:
    # The module takes a while to load, and few kernels need it.
    capsule = importlib.import_module("scipy.linalg.cython_lapack").__pyx_capi__[name]
    api, text, thing = ctypes.pythonapi, ctypes.c_char_p, ctypes.py_object
    signature = ctypes.PYFUNCTYPE(text, thing)(("PyCapsule_GetName", api))(capsule)
    # The last argument of every routine is the integer `info`. SciPy can be built with wider ones.
    if not signature.endswith(b", int *)"):
        raise Unsupported(f"it needs `{name}`, and this SciPy's LAPACK has no 32-bit integers")
    pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, thing, text)(("PyCapsule_GetPointer", api))
    return pointer_in(capsule, signature)


def _has_undefined_mach_o_symbols(code: bytes) -> bool:
    """LLVM may turn an instruction into a call. Its ELF loader makes a stub that reaches those."""
    if not code.startswith(_MACH_O_MAGIC):
        return False
    (commands,), place = struct.unpack_from("<I", code, 16), _MACH_O_HEADER_BYTES
    for _ in range(commands):
        command, size = struct.unpack_from("<2I", code, place)
        if command == _LC_DYSYMTAB:
            return struct.unpack_from("<I", code, place + 28)[0] > 0  # its field `nundefsym`
        place += size
    return False
