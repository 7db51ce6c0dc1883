"""The structures that XLA and the handler share, by field name.

XLA's are those of `xla/ffi/api/c_api.h`, as far as the last field that is used.
"""

from ctypes import Structure, c_char, c_int32, c_int64, c_size_t, c_void_p
from typing import Any

# The versions of XLA's foreign function interface that are laid out like this.
KNOWN_VERSIONS = ((0, 3), (0, 4), (0, 5), (0, 6))
DIGEST_LENGTH = 64


def _plain(name: str, /, **fields: Any) -> Any:
    return type(name, (Structure,), {"_fields_": list(fields.items())})


def _sized(name: str, /, **fields: Any) -> Any:
    """Most of XLA's structures start with their size and a list of extensions."""
    return _plain(name, struct_size=c_size_t, extension_start=c_void_p, **fields)


def _pointers(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), c_void_p)


def _integers(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), c_int64)


Version = _sized("Version", major_version=c_int32, minor_version=c_int32)
Api = _sized(
    "Api",
    api_version=Version,
    **_pointers(
        """internal_api Error_Create Error_GetDetails Error_Destroy Handler_Register Stream_Get
        Type_Register InvokeContext_Get State_Set State_Get DeviceMemory_Allocate DeviceMemory_Free
        ThreadPool_Schedule ThreadPool_NumThreads Future_Create Future_SetAvailable"""
    ),
)
Buffer = _sized("Buffer", dtype=c_int32, data=c_void_p)
Buffers = _sized("Buffers", size=c_int64, types=c_void_p, buffers=c_void_p)
ByteSpan = _plain("ByteSpan", ptr=c_void_p, len=c_size_t)
Attrs = _sized("Attrs", size=c_int64, **_pointers("types names attrs"))
CallFrame = _sized(
    "CallFrame",
    **_pointers("api ctx"),
    stage=c_int32,
    args=Buffers,
    rets=Buffers,
    attrs=Attrs,
    future=c_void_p,
)
Extension = _plain("Extension", struct_size=c_size_t, type=c_int32, **_pointers("next metadata"))
Metadata = _plain(
    "Metadata", struct_size=c_size_t, api_version=Version, traits=c_int32, state_type_id=c_int64
)
TypeInfo = _sized("TypeInfo", deleter=c_void_p)

# What each of the functions in `Api` takes.
_STATE = {"ctx": c_void_p, "stage": c_int32, "type_id": c_void_p, "state": c_void_p}
ARGUMENTS = {
    name: _sized(name, **fields)
    for name, fields in {
        "Error_Create": {"message": c_void_p, "errc": c_int32},
        "Error_Destroy": _pointers("error"),
        "State_Set": _STATE,
        "State_Get": _STATE,
        "ThreadPool_Schedule": _pointers("ctx task data"),
        "ThreadPool_NumThreads": _pointers("ctx num_threads"),
        "Future_Create": _pointers("future"),
        "Future_SetAvailable": _pointers("future"),
    }.items()
}

# A kernel, in the handler's list. `users` counts the executables that have it.
Record = _plain(
    "Record",
    **_pointers("next entry"),
    digest=c_char * DIGEST_LENGTH,
    **_integers("users workers stride"),
)
# One call of a kernel. The pointers to its buffers follow it.
Job = _plain(
    "Job",
    references=c_int64,
    active=c_int64,  # threads at work; far below zero once the job is closed
    **_integers("next_member next_worker pool_size scratch"),
    **_pointers("record api future"),
    ctx=c_void_p,  # null unless the calling thread is the only worker, as it ends with XLA's call
    buffers=c_void_p * 0,
)
# The numbered parts of one operation of a kernel, such as the blocks of a product.
_COUNTS = _integers("references count taken done")
Tasks = _plain("Tasks", **_COUNTS, **_pointers("function argument"))
