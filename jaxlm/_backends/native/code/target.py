"""What the code needs to know of the processor that it is for."""

from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm

# The prefix of a variable in which the runtime puts the address of another library's function
OUTSIDE = "address_of_"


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
    def is_windows(self) -> bool:
        return "windows" in self.triple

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
        # LLVM's loader for Windows's own object format misreads negative addends, and may not
        # reach the stack probe, `__chkstk`.
        triple = f"{self.triple}-elf" if self.is_windows else self.triple
        return llvm.Target.from_triple(triple).create_target_machine(
            self.cpu, self.features, level, reloc="pic", codemodel="small", jit=True
        )
