"""Kernels as targets of XLA's foreign function interface, and how long they live.

One target serves them all, and a call names its kernel by a digest. The handler binds the two when
XLA builds an executable, and counts the executables that have each kernel.
"""

import ctypes
import hashlib
import re
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, lru_cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import jax

from ...._tracing import digests
from ... import cache as disk
from ...unsupported import NewerJax, Unsupported
from ..code.target import Target
from . import processor
from .handler import handler_source
from .library import COMPILER, Library, object_file
from .structures import KNOWN_VERSIONS, Record, TypeInfo

T = TypeVar("T")
TARGET = "jaxlm_kernel"
_lock = threading.Lock()


@dataclass(eq=False)
class Kernel:
    """While a lowered program holds this, its machine code stays."""

    digest: str


@dataclass
class _Loaded:
    library: Library
    record: Any
    kernel: "weakref.ref[Kernel]"


_loaded: dict[str, _Loaded] = {}


def _uninterrupted(function: Callable[..., T]) -> Callable[..., T]:
    """Ctrl-C ends the wait for `function`, but not `function` itself.

    Half done, it would leave LLVM's objects without an owner, or with two. Python raises
    `KeyboardInterrupt` only on the main thread, so it runs on another.
    """

    def locked(*args: Any) -> T:
        with _lock:
            return function(*args)

    @wraps(function)
    def call(*args: Any) -> T:
        if threading.current_thread() is not threading.main_thread():
            return locked(*args)
        pool = ThreadPoolExecutor(1, "jaxlm")
        try:
            future = pool.submit(locked, *args)
        except RuntimeError:  # No thread can be started, as when the interpreter is exiting.
            return locked(*args)
        finally:
            pool.shutdown(wait=False)
        return future.result()

    return call


@lru_cache(maxsize=8)  # for a function that is traced anew, but gives the same text
@_uninterrupted
def machine_code(text: str, target: Target, level: int) -> bytes:
    return object_file(text, target, level)


@_uninterrupted
def load(code: bytes, target: Target, workers: int, stride: int) -> Kernel:
    digest = hashlib.sha256(f"{workers} {stride} ".encode() + code).hexdigest()
    loaded = _loaded.get(digest)
    kernel = (loaded and loaded.kernel()) or Kernel(digest)
    if loaded is None:
        library = Library(code, target)
        entry = library.address("kernel")
        record = Record(entry=entry, digest=digest.encode(), workers=workers, stride=stride)
        _handler()["link"](ctypes.byref(record))
        loaded = _loaded[digest] = _Loaded(library, record, weakref.ref(kernel))
    loaded.kernel = weakref.ref(kernel)
    _free_unused()
    return kernel


def _free_unused() -> int:
    """Free the kernels that no program or executable has any more. Returns how many are left."""
    for digest, loaded in list(_loaded.items()):
        idle = loaded.kernel() is None and not loaded.record.users
        if idle and _handler()["unlink"](ctypes.byref(loaded.record)):
            _loaded.pop(digest).library.close()
    return len(_loaded)


free_unused = _uninterrupted(_free_unused)


@cache
def interface_version() -> tuple[int, ...]:
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError:
        return ()
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))


def check_interface() -> None:
    if (version := interface_version()) not in KNOWN_VERSIONS:
        number = ".".join(map(str, version)) or "unknown"
        kind = Unsupported if () < version < min(KNOWN_VERSIONS) else NewerJax
        raise kind(f"this JAX has version {number} of XLA's FFI, which jaxlm doesn't know")


@cache
def _handler() -> dict[str, Callable[[Any], Any]]:
    """The functions that add a record to its list, and remove one."""
    host = processor.host()
    key = digests.digest(("handler", host, COMPILER, digests.RELEASES))
    code = disk.kept(key, lambda: object_file(handler_source(host, interface_version()), host, 0))
    library = Library(code, host)
    description = TypeInfo(ctypes.sizeof(TypeInfo), deleter=library.address("release"))
    for held in (library, description, _loaded):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(held))  # XLA may outlive this module.

    def capsule(address: int) -> Any:
        return jax.ffi.pycapsule(ctypes.c_void_p(address))

    jax.devices("cpu")  # Until there is a client, registrations are only queued.
    parts = {"type_id": library.address("state_type"), "type_info": ctypes.addressof(description)}
    state: Any = {name: capsule(address) for name, address in parts.items()}
    jax.ffi.register_ffi_type(TARGET, state, platform="cpu")
    stages = {name: capsule(library.address(name)) for name in ("instantiate", "execute")}
    jax.ffi.register_ffi_target(TARGET, stages, platform="cpu")
    results = {"link": None, "unlink": ctypes.c_int64}
    return {n: ctypes.CFUNCTYPE(r, ctypes.c_void_p)(library.address(n)) for n, r in results.items()}
