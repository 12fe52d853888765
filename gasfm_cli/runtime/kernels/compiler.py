"""Compile a kernel to an object file. Numba types and lowers it, and LLVM then optimises it once, as a whole.

Left to itself, Numba optimises each helper and makes machine code of it, and does both again in each caller. That takes
most of its time, and none of that code is ever run.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numba
from llvmlite import binding as llvm
from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.types import Type
from numba.core.typing import Signature

from gasfm_cli.runtime.kernels.compilable import Compilable
from gasfm_cli.runtime.kernels.entry import Entry
from gasfm_cli.runtime.kernels.loader import MachineCode
from gasfm_cli.runtime.kernels.processor import target_machine


def set_up_numba() -> None:
    """Among much else, this tells LLVM all the symbols that Numba's code may need."""
    with global_compiler_lock:
        cpu_target.target_context.refresh()
        rtsys.initialize(cpu_target.target_context)


def _simplify(module: llvm.ModuleRef, machine: llvm.TargetMachine, inline: bool) -> None:
    """Just enough to cancel the counting of references, which would keep loops from being vectorised."""
    passes = llvm.create_new_module_pass_manager()
    if inline:
        passes.add_global_dead_code_eliminate_pass()
        passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_refprune_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1)))


def _optimize(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = True
    tuning.slp_vectorization = True
    builder = llvm.create_pass_builder(machine, tuning)
    passes = builder.getModulePassManager()
    passes.add_refprune_pass()
    passes.run(module, builder)


class _UnoptimizedLibrary(JITCodeLibrary):
    """The code of one function and its callees, fit only to be linked into another library."""

    def add_ir_module(self, ir_module: ir.Module) -> None:
        if ir_module.name != "cfunc_wrapper":
            super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: llvm.ModuleRef) -> None:
        _simplify(ll_module, self._codegen._tm, inline=False)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


@contextmanager
def _without_machine_code() -> Iterator[None]:
    """It holds Numba's lock, so a caller's own use of Numba is not affected."""
    with global_compiler_lock:
        codegen = cpu_target.target_context.codegen()
        codegen._library_class = _UnoptimizedLibrary
        codegen.set_env = lambda *_: None  # only code that handles Python objects has use for an environment
        try:
            yield
        finally:
            del codegen._library_class, codegen.set_env


_typed_calls: dict[Hashable, Signature] = {}


@contextmanager
def _remembering_calls() -> Iterator[None]:
    """Numba would try all its overloads of `a * b` anew in each function. The caller must hold Numba's lock."""
    context = cpu_target.typing_context
    resolve = context.resolve_function_type

    def resolve_once(function: object, arguments: Sequence[Type], keywords: dict[str, Type]) -> Signature | None:
        if keywords or not all(isinstance(kind, Type) for kind in arguments):  # a constant index comes as it is
            return resolve(function, arguments, keywords)
        key = (function, *arguments)
        if key not in _typed_calls and (signature := resolve(function, arguments, keywords)) is not None:
            _typed_calls[key] = signature
        return _typed_calls.get(key)

    context.resolve_function_type = resolve_once
    try:
        yield
    finally:
        del context.resolve_function_type


def compile_kernel(kernel: Compilable, arguments: tuple[Any, ...], entry_name: str) -> MachineCode:
    """For arguments of the same types as these."""
    set_up_numba()
    with _without_machine_code(), _remembering_calls():
        argument_types = tuple(map(numba.typeof, arguments))
        kernel.for_numba.compile(argument_types)
        lowered = kernel.for_numba.overloads[argument_types]
        entry = Entry(lowered, entry_name)
        module = llvm.parse_assembly(str(entry.module))
        module.link_in(lowered.library._get_module_for_linking(), preserve=True)
        module.link_in(rtsys.library._get_module_for_linking(), preserve=True)
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.name != entry_name:
                value.linkage = "internal"
        module.verify()
        machine = target_machine()
        _simplify(module, machine, inline=True)
        _optimize(module, machine)
        declared = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
        imports = tuple(name for name in declared if not name.startswith("llvm."))
        return MachineCode(machine.emit_object(module), entry_name, tuple(entry.constants), imports)
