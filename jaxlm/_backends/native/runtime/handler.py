"""The source of the handler: `handler.ll`, with its fields and constants filled in."""

import ctypes
import re
from importlib.resources import files

from ..code.emitter import ALIGNMENT
from ..code.target import OUTSIDE, Target
from . import structures

# The structure that each variable points to, by the first word of its name.
_NAMED_ALIKE = "Api Buffer Extension Job Metadata Record Tasks".split()
_POINTS_TO = structures.ARGUMENTS | {n.lower(): getattr(structures, n) for n in _NAMED_ALIKE}
_POINTS_TO |= dict(frame=structures.CallFrame, list=structures.Buffers, span=structures.ByteSpan)
_CONSTANTS = {
    "ALIGNMENT": ALIGNMENT,
    "ALIGNMENT_LESS_ONE": ALIGNMENT - 1,
    "DIGEST": f"i{8 * structures.DIGEST_LENGTH}",
    "DIGEST_LENGTH": structures.DIGEST_LENGTH,
    # From XLA's enumerations
    "METADATA": 1,
    "INSTANTIATE": 0,
    "NOT_FOUND": 5,
    "RESOURCE_EXHAUSTED": 8,
}
_FIELD = re.compile(r"%((\w+)[\w.]*)\[([\w.]+)\]")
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


def handler_source(target: Target, version: tuple[int, ...]) -> str:
    """For a version of XLA's foreign function interface."""
    flush, restore, declarations = _ON_X86 if target.is_x86 else _ON_ARM
    words = _CONSTANTS | {"MAJOR": version[0], "MINOR": version[1]}
    words |= {"FLUSH_SUBNORMALS": flush, "RESTORE_SUBNORMALS": restore}
    text = files(str(__package__)).joinpath("handler.ll").read_text(encoding="ascii")
    text = re.sub(r";.*", "", text)
    text = re.sub(r"(%\w+ = )?ask (\w+)", _call_of_xla, text)
    text = re.sub(r"OUTSIDE\((\w+)\)", rf"{OUTSIDE}\1", text)
    text = re.sub(r"SIZE\((\w+)\)", _size, text)
    text = re.sub(r"TEXT\((.*)\)", lambda m: f'[{len(m[1]) + 1} x i8] c"{m[1]}\\00"', text)
    text = re.sub(rf"\b({'|'.join(words)})\b", lambda m: str(words[m[0]]), text)
    lines = [declarations]
    for number, line in enumerate(text.splitlines()):
        for name, kind, path in _FIELD.findall(line):
            offset = _offset(_POINTS_TO[kind], path)
            lines.append(f"%{name}.{path}.{number} = getelementptr i8, ptr %{name}, i64 {offset}")
        lines.append(_FIELD.sub(rf"%\1.\3.{number}", line))
    return "\n".join(lines)


def _call_of_xla(match: re.Match[str]) -> str:
    result, name = match.groups()
    return f"""store i64 SIZE({name}), ptr %{name}[struct_size]
  store ptr null, ptr %{name}[extension_start]
  %{name}.function = load ptr, ptr %api[{name}]
  {result or ""}call {"ptr" if result else "void"} %{name}.function(ptr %{name})"""


def _size(match: re.Match[str]) -> str:
    return str(ctypes.sizeof((vars(structures) | structures.ARGUMENTS)[match[1]]))


def _offset(structure: type[ctypes.Structure], path: str) -> int:
    name, _, rest = path.partition(".")
    inner = _offset(dict(structure._fields_)[name], rest) if rest else 0  # pyright: ignore
    return getattr(structure, name).offset + inner
