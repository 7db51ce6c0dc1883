"""The handler, against a mock of XLA that can refuse each request."""

import ctypes
import shutil
import subprocess
from ctypes import addressof, c_void_p

import jax
import pytest

from jaxlm._backends.native.runtime import processor, registry, structures
from jaxlm._backends.native.runtime.handler import handler_source
from jaxlm._backends.native.runtime.library import Library, object_file

FUNCTION = ctypes.CFUNCTYPE(c_void_p, c_void_p)
KERNEL = ctypes.CFUNCTYPE(None, c_void_p, c_void_p, c_void_p)
REFUSAL, OUR_ERROR, FUTURE = 0x10, 0x20, 0x30
DIGEST = b"7" * structures.DIGEST_LENGTH


class MockXla:
    """It has a pool of two threads, and runs a scheduled task only when asked."""

    def __init__(self, refuses=None):
        self.refuses, self.calls, self.tasks, self.runs, self.held = refuses, [], [], 0, []
        host = processor.host()
        self.library = Library(
            object_file(handler_source(host, registry.interface_version()), host, 0), host
        )
        entry = self.address_of(KERNEL(self.kernel))
        self.record = structures.Record(entry=entry, digest=DIGEST, workers=2)
        self.call("link", self.record)
        functions = {name: self.function(name) for name in structures.ARGUMENTS}
        self.frame = structures.CallFrame(api=self.address_of(structures.Api(**functions)))
        self.name = structures.ByteSpan(self.address_of(ctypes.create_string_buffer(DIGEST)), 64)
        self.frame.attrs = structures.Attrs(size=1, attrs=self.list_of(self.name))
        self.frame.rets = structures.Buffers(size=1, buffers=self.list_of(structures.Buffer()))

    def address_of(self, thing):
        self.held.append(thing)
        return ctypes.cast(thing, c_void_p).value if callable(thing) else addressof(thing)

    def list_of(self, thing):
        return self.address_of(c_void_p(self.address_of(thing)))

    def kernel(self, *_):
        self.runs += 1

    def call(self, name, argument):
        return FUNCTION(self.library.address(name))(addressof(argument))

    def function(self, name):
        def answer(address):
            self.calls.append(name)
            arguments = structures.ARGUMENTS[name].from_address(address)
            if name == self.refuses:
                return REFUSAL
            if name == "Error_Create":
                self.message = ctypes.string_at(arguments.message).decode()
                return OUR_ERROR
            if name == "State_Get":
                arguments.state = addressof(self.record)
            elif name == "Future_Create":
                arguments.future = FUTURE
            elif name == "ThreadPool_NumThreads":
                ctypes.c_int64.from_address(arguments.num_threads).value = 2
            elif name == "ThreadPool_Schedule":
                self.tasks.append((FUNCTION(arguments.task), arguments.data))
            return None

        return self.address_of(FUNCTION(answer))


def test_the_last_thread_to_finish_completes_the_call_once():
    xla = MockXla()
    assert xla.call("execute", xla.frame) is None and xla.frame.future == FUTURE
    ((task, data),) = xla.tasks
    task(data)
    assert xla.runs == 1 and xla.calls.count("Future_SetAvailable") == 1


@pytest.mark.parametrize(
    "request_name", ["ThreadPool_NumThreads", "Future_Create", "ThreadPool_Schedule"]
)
def test_without_helpers_the_calling_thread_does_the_job(request_name):
    xla = MockXla(refuses=request_name)
    assert xla.call("execute", xla.frame) is None
    assert xla.runs == 1 and xla.calls.count("Error_Destroy") == 1
    assert xla.calls.count("Future_SetAvailable") == (xla.frame.future == FUTURE)


@pytest.mark.parametrize(
    ("stage", "request_name"), [("instantiate", "State_Set"), ("execute", "State_Get")]
)
def test_a_refused_state_is_the_calls_error(stage, request_name):
    xla = MockXla(refuses=request_name)
    assert xla.call(stage, xla.frame) == REFUSAL
    assert xla.runs == xla.record.users == 0


def test_a_failed_allocation_is_an_error():
    xla = MockXla()
    xla.frame.args.size = 2**58
    assert xla.call("execute", xla.frame) == OUR_ERROR
    assert "out of memory" in xla.message and not xla.runs


def test_a_kernel_that_is_not_loaded_is_an_error():
    xla = MockXla()
    xla.record.digest = b"8" * structures.DIGEST_LENGTH
    assert xla.call("instantiate", xla.frame) == OUR_ERROR
    assert "isn't in this process" in xla.message


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_structures_are_laid_out_as_in_xlas_header(tmp_path):
    named = {f"{name}_Args": structure for name, structure in structures.ARGUMENTS.items()}
    named |= {name: getattr(structures, name) for name in ("Attrs", "Buffer", "CallFrame")}
    named |= {"Metadata": structures.Metadata, "Api_Version": structures.Version}
    fields = [(name, field, kind) for name, kind in named.items() for field, _ in kind._fields_]
    offsets = [(name, field, getattr(kind, field).offset) for name, field, kind in fields]
    offsets += [
        ("Api", f"XLA_FFI_{name}", getattr(structures.Api, name).offset)
        for name in structures.ARGUMENTS
    ]
    lines = [f"static_assert(offsetof(XLA_FFI_{n}, {f}) == {at});" for n, f, at in offsets]
    source = tmp_path / "layout.cc"
    source.write_text("\n".join(['#include "xla/ffi/api/c_api.h"', *lines]))
    command = ["c++", "-std=c++17", "-fpermissive", "-fsyntax-only", "-I", jax.ffi.include_dir()]
    done = subprocess.run([*command, source], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
