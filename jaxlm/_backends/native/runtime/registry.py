"""Kernels as targets of XLA's foreign function interface, and how long they live.

One target serves them all, and a call names its kernel by a digest. XLA binds the two when it
builds an executable, and says when it destroys one. Running a kernel involves no Python.
"""

import ctypes
import hashlib
import re
import threading
import weakref
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jax

from ...unsupported import Unsupported
from ..code.target import Target
from . import processor
from .handler import Record, handler_source
from .library import Library

TARGET = "jaxlm_kernel"
# The versions of the interface whose structures are laid out as this file and the handler expect.
_KNOWN_VERSIONS = ((0, 3), (0, 4), (0, 5))
_METADATA, _INSTANTIATE, _NOT_FOUND = 1, 0, 5
_ERROR_CREATE, _STATE_SET = 6, 13  # places in the table of XLA's functions

_Handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
_lock = threading.RLock()
_state_type = ctypes.c_int64(0)


@dataclass(eq=False)
class Kernel:
    """While a lowered program holds this, its machine code stays."""

    digest: str


@dataclass
class _Loaded:
    library: Library
    record: Record
    kernel: "weakref.ref[Kernel]"
    bound: int = 0  # how many executables have been built with it


_loaded: dict[str, _Loaded] = {}


def load(text: str, target: Target, workers: int, stride: int) -> Kernel:
    digest = hashlib.sha256(f"{target} {workers} {stride} {text}".encode()).hexdigest()
    with _lock:
        loaded = _loaded.pop(digest, None)
        kernel = (loaded and loaded.kernel()) or Kernel(digest)
        if loaded is None:
            library = Library(text, target)
            record = Record(0, library.address("kernel"), workers, stride)
            loaded = _Loaded(library, record, weakref.ref(kernel))
        loaded.kernel = weakref.ref(kernel)
        _loaded[digest] = loaded
        free_unused()
    return kernel


def free_unused() -> int:
    """Free the kernels that no program or executable has any more. Returns how many are left."""
    with _lock:
        for digest, loaded in list(_loaded.items()):
            if loaded.kernel() is None and loaded.record.released == loaded.bound:
                _loaded.pop(digest).library.close()
        return len(_loaded)


def interface_version() -> tuple[int, ...]:
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    except OSError:
        return ()
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))


def start() -> None:
    with _lock:
        if (version := _version()) not in _KNOWN_VERSIONS:
            number = ".".join(map(str, version)) or "unknown"
            raise Unsupported(
                f"this JAX has version {number} of XLA's FFI, which jaxlm doesn't know"
            )
        _register()


_version = cache(interface_version)


@cache
def _register() -> None:
    bind = _Handler(_bind)
    address = ctypes.cast(bind, ctypes.c_void_p).value or 0
    source = handler_source(processor.host(), address, ctypes.addressof(_state_type))
    library = Library(source, processor.host(), level=0)
    description = _structure(library.address("release"))
    for held in (library, bind, description, _loaded, _state_type):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(held))  # XLA may outlive this module.

    def capsule(address: int) -> Any:
        return jax.ffi.pycapsule(ctypes.c_void_p(address))

    jax.devices("cpu")  # Until there is a client, registrations are only queued.
    parts = {"type_id": _state_type, "type_info": description}
    state: Any = {name: capsule(ctypes.addressof(part)) for name, part in parts.items()}
    jax.ffi.register_ffi_type(TARGET, state, platform="cpu")
    stages = {"instantiate": capsule(address), "execute": capsule(library.address("execute"))}
    jax.ffi.register_ffi_target(TARGET, stages, platform="cpu")


def _words(address: int) -> Any:
    return ctypes.cast(address, ctypes.POINTER(ctypes.c_int64))


def _structure(*fields: int) -> Any:
    """Each of XLA's structures starts with its size and a pointer to extensions."""
    return (ctypes.c_int64 * (2 + len(fields)))(8 * (2 + len(fields)), 0, *fields)


def _ask(frame: Any, function: int, *fields: int) -> Any:
    arguments = _structure(*fields)
    return _Handler(_words(frame[2])[function])(ctypes.addressof(arguments))


def _bind(address: int) -> Any:
    """Answer XLA's question about versions, or give a new executable its kernel."""
    frame = _words(address)
    if frame[1] and _words(frame[1])[1] & 0xFFFFFFFF == _METADATA:
        metadata, (major, minor) = _words(_words(frame[1])[3]), _version()
        metadata[3] = major | minor << 32
        metadata[1], metadata[2], metadata[4], metadata[5] = 24, 0, 0, _state_type.value
        return None
    span = _words(_words(frame[20])[0])
    with _lock:
        loaded = _loaded.get(ctypes.string_at(span[0], span[1]).decode())
        if loaded is not None:
            loaded.bound += 1
            state = ctypes.addressof(_state_type), ctypes.addressof(loaded.record)
            return _ask(frame, _STATE_SET, frame[3], _INSTANTIATE, *state)
    message = ctypes.create_string_buffer(
        b"This executable calls a jaxlm kernel that isn't in this process. To save a solver, use "
        b"jax.export, or compile it with JAXLM_BACKEND=xla."
    )
    return _ask(frame, _ERROR_CREATE, ctypes.addressof(message), _NOT_FOUND)
