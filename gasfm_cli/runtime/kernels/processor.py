"""The processor that kernels are compiled for: this one, unless NUMBA_CPU_NAME and NUMBA_CPU_FEATURES name another."""

from __future__ import annotations

import os
from functools import cache
from typing import NamedTuple

from llvmlite import binding as llvm


class Processor(NamedTuple):
    triple: str
    name: str
    features: str  # as "+avx2,-avx512f"


def _host_features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        return ""


@cache
def processor() -> Processor:
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    is_generic = os.environ.get("NUMBA_CPU_NAME", "").lower() == "generic"
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if is_generic else _host_features())
    return Processor(llvm.get_process_triple(), name, features)


def has_feature(feature: str) -> bool:
    """By LLVM's name, such as "avx512vnni"."""
    return f"+{feature}" in processor().features.split(",")


def target_machine() -> llvm.TargetMachine:
    """With the options that Numba gives its own."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)
