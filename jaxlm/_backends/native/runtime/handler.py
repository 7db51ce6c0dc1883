"""The machine code between XLA and a kernel: it shares a batch among the threads of XLA's pool.

The calling thread works too, and never waits: whichever thread finishes last completes the call.
A helper that starts after that finds the job closed. Offsets are those of XLA's `c_api.h`.
"""

import ctypes
import re

from ..code.target import Target


class Record(ctypes.Structure):
    """What an executable knows of its kernel."""

    _fields_ = [(name, ctypes.c_int64) for name in ("released", "entry", "workers", "stride")]


# `%name[k]` stands for the address of word k of a structure.
# A job is: references, active threads, next member, next worker, record, api, future, scratch,
# threads in the pool, then the buffers.
_SOURCE = """
declare ptr @malloc(i64)
declare void @free(ptr)
@busy = internal global i64 0

define void @release(ptr %record) {
  atomicrmw add ptr %record, i64 1 release
  ret void
}

define internal void @work(ptr %job) {
  %worker = atomicrmw add ptr %job[3], i64 1 monotonic
  %record = load ptr, ptr %job[4]
  %kernel = load ptr, ptr %record[1]
  %stride = load i64, ptr %record[3]
  %first = load i64, ptr %job[7]
  %offset = mul i64 %worker, %stride
  %own = add i64 %first, %offset
  %scratch = inttoptr i64 %own to ptr
  FLUSH_SUBNORMALS
  call void %kernel(ptr %job[9], ptr %scratch, ptr %job[2])
  RESTORE_SUBNORMALS
  ret void
}

define internal void @leave(ptr %job) {
  atomicrmw sub ptr @busy, i64 1 monotonic
  atomicrmw sub ptr %job[1], i64 1 acq_rel
  %closing = cmpxchg ptr %job[1], i64 0, i64 -1000000000 acq_rel acquire
  %last = extractvalue {i64, i1} %closing, 1
  %future = load ptr, ptr %job[6]
  %awaited = icmp ne ptr %future, null
  %completes = and i1 %last, %awaited
  br i1 %completes, label %complete, label %drop
complete:
  %api = load ptr, ptr %job[5]
  call ptr @ask(ptr %api[20], i64 24, ptr %future, ptr null, ptr null, ptr null, i64 2)
  br label %drop
drop:
  %references = atomicrmw sub ptr %job, i64 1 acq_rel
  %unused = icmp eq i64 %references, 1
  %garbage = select i1 %unused, ptr %job, ptr null
  call void @free(ptr %garbage)
  ret void
}

define internal void @help(ptr %job) {
  %active = atomicrmw add ptr %job[1], i64 1 acq_rel
  %others = atomicrmw add ptr @busy, i64 1 monotonic
  %threads = load i64, ptr %job[8]
  %open = icmp sge i64 %active, 0
  %room = icmp slt i64 %others, %threads
  %joins = and i1 %open, %room
  br i1 %joins, label %join, label %end
join:
  call void @work(ptr %job)
  br label %end
end:
  call void @leave(ptr %job)
  ret void
}

; Call one of XLA's functions. Returns its error if `wanted` is 0, or else that word of its
; arguments, which is null after an error.
define internal ptr @ask(ptr %slot, i64 %size, ptr %a, ptr %b, ptr %c, ptr %d, i64 %wanted) {
  %arguments = alloca [6 x i64]
  store i64 %size, ptr %arguments
  store ptr null, ptr %arguments[1]
  store ptr %a, ptr %arguments[2]
  store ptr %b, ptr %arguments[3]
  store ptr %c, ptr %arguments[4]
  store ptr %d, ptr %arguments[5]
  %function = load ptr, ptr %slot
  %error = call ptr %function(ptr %arguments)
  store ptr %error, ptr %arguments
  %place = getelementptr ptr, ptr %arguments, i64 %wanted
  %answer = load ptr, ptr %place
  ret ptr %answer
}

define internal void @collect(ptr %to, ptr %buffers, i64 %count) {
entry:
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %copy]
  %more = icmp slt i64 %i, %count
  br i1 %more, label %copy, label %end
copy:
  %from = getelementptr ptr, ptr %buffers, i64 %i
  %buffer = load ptr, ptr %from
  %data = load ptr, ptr %buffer[3]
  %place = getelementptr ptr, ptr %to, i64 %i
  store ptr %data, ptr %place
  %next = add i64 %i, 1
  br label %test
end:
  ret void
}

define ptr @execute(ptr %frame) {
entry:
  %threads.out = alloca i64
  %extension = load ptr, ptr %frame[1]
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %inspect, label %prepare
inspect:
  %kind = load i32, ptr %extension[1]
  %is_question = icmp eq i32 %kind, 1
  br i1 %is_question, label %describe, label %prepare
describe:
  %described = call ptr inttoptr (i64 DESCRIBE to ptr)(ptr %frame)
  ret ptr %described
prepare:
  %api = load ptr, ptr %frame[2]
  %ctx = load ptr, ptr %frame[3]
  %record = call ptr @ask(ptr %api[14], i64 48, ptr %ctx, ptr null, ptr STATE_TYPE, ptr null, i64 5)
  %inputs = load i64, ptr %frame[7]
  %outputs = load i64, ptr %frame[12]
  %count = add i64 %inputs, %outputs
  %words = add i64 %count, 9
  %bytes = mul i64 %words, 8
  %job = call ptr @malloc(i64 %bytes)
  %input.list = load ptr, ptr %frame[9]
  %output.list = load ptr, ptr %frame[14]
  %after.inputs = getelementptr ptr, ptr %job[9], i64 %inputs
  call void @collect(ptr %job[9], ptr %input.list, i64 %inputs)
  call void @collect(ptr %after.inputs, ptr %output.list, i64 %outputs)
  %last = getelementptr ptr, ptr %job[8], i64 %count
  %unaligned = load i64, ptr %last
  %raised = add i64 %unaligned, 63
  %scratch = and i64 %raised, -64
  store <4 x i64> <i64 1, i64 1, i64 0, i64 0>, ptr %job, align 8
  store ptr %record, ptr %job[4]
  store ptr %api, ptr %job[5]
  store ptr null, ptr %job[6]
  store i64 %scratch, ptr %job[7]
  atomicrmw add ptr @busy, i64 1 monotonic
  %workers = load i64, ptr %record[2]
  %shares = icmp sgt i64 %workers, 1
  br i1 %shares, label %find_pool, label %run
find_pool:
  %no = call ptr @ask(ptr %api[18], i64 32, ptr %ctx, ptr %threads.out, ptr null, ptr null, i64 0)
  %has_pool = icmp eq ptr %no, null
  br i1 %has_pool, label %promise, label %forget
forget:
  call ptr @ask(ptr %api[8], i64 24, ptr %no, ptr null, ptr null, ptr null, i64 2)
  br label %run
promise:
  %threads = load i64, ptr %threads.out
  store i64 %threads, ptr %job[8]
  %future = call ptr @ask(ptr %api[19], i64 24, ptr null, ptr null, ptr null, ptr null, i64 2)
  store ptr %future, ptr %job[6]
  store ptr %future, ptr %frame[21]
  store i64 %workers, ptr %job
  br label %invite
invite:
  %invited = phi i64 [1, %promise], [%more, %invite]
  call ptr @ask(ptr %api[17], i64 40, ptr %ctx, ptr @help, ptr %job, ptr null, i64 0)
  %more = add i64 %invited, 1
  %again = icmp slt i64 %more, %workers
  br i1 %again, label %invite, label %run
run:
  call void @work(ptr %job)
  call void @leave(ptr %job)
  ret ptr null
}
"""
# XLA's own threads flush subnormal numbers to zero, so a result must be the same on any thread.
_ON_X86 = (
    """%mode = alloca [2 x i32]
  %flushing = getelementptr i32, ptr %mode, i64 1
  call void @llvm.x86.sse.stmxcsr(ptr %mode)
  store i32 40896, ptr %flushing
  call void @llvm.x86.sse.ldmxcsr(ptr %flushing)""",
    "call void @llvm.x86.sse.ldmxcsr(ptr %mode)",
    "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
)
_ON_ARM = (
    """%mode = call i64 @llvm.aarch64.get.fpcr()
  %flushing = or i64 %mode, 16777216
  call void @llvm.aarch64.set.fpcr(i64 %flushing)""",
    "call void @llvm.aarch64.set.fpcr(i64 %mode)",
    "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
)


def handler_source(target: Target, describe: int, state_type: int) -> str:
    """The two numbers are addresses: of what answers XLA's questions, and of the record's type."""
    flush, restore, declarations = _ON_X86 if target.is_x86 else _ON_ARM
    text = _SOURCE.replace("FLUSH_SUBNORMALS", flush).replace("RESTORE_SUBNORMALS", restore)
    text = text.replace("DESCRIBE", str(describe))
    text = text.replace("STATE_TYPE", f"inttoptr (i64 {state_type} to ptr)")
    lines, pattern = [declarations], re.compile(r"(%\w+)\[(\d+)\]")
    for number, line in enumerate(text.splitlines()):
        for name, word in pattern.findall(line):
            lines.append(f"{name}.{word}.{number} = getelementptr i64, ptr {name}, i64 {word}")
        lines.append(pattern.sub(rf"\1.\2.{number}", line))
    return "\n".join(lines)
