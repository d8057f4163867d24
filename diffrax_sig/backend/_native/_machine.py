"""LLVM, through llvmlite: the processor, compiling for it, and loading what results."""

import ctypes
import functools
import re
from typing import Any, NamedTuple

from .._scalars import Unfit
from ._cache import cached


class Target(NamedTuple):
    """A processor. `features` is LLVM's list, as in "+avx2,+fma"."""

    triple: str
    cpu: str
    features: str

    @property
    def architecture(self) -> str:
        return self.triple.split("-")[0].replace("arm64", "aarch64")

    def has(self, feature: str) -> bool:
        return f"+{feature}," in self.features + ","

    @property
    def vector_bytes(self) -> int:
        return 64 if self.has("avx512f") else 32 if self.has("avx2") else 16

    @property
    def registers(self) -> int:
        return 32 if self.has("avx512f") or self.architecture == "aarch64" else 16

    @property
    def attributes(self) -> str:
        """Without these, LLVM keeps to half of a 512-bit register."""
        bits = 8 * self.vector_bytes
        return (
            f'nounwind "min-legal-vector-width"="{bits}" "prefer-vector-width"="{bits}"'
        )


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm  # Slow to load, and not every program needs it.

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@functools.cache
def host() -> Target:
    llvm = _llvm()
    triple, cpu = llvm.get_process_triple(), llvm.get_host_cpu_name()
    is_x86 = triple.startswith("x86_64")
    target = Target(
        triple, cpu, llvm.get_host_cpu_features().flatten() if is_x86 else ""
    )
    if target.architecture != "aarch64" and not (is_x86 and target.has("fma")):
        raise Unfit(
            f"this processor ({cpu}), which is not x86-64 with FMA or 64-bit ARM"
        )
    return target


def _machine(target: Target) -> Any:
    return (
        _llvm()
        .Target.from_triple(target.triple)
        .create_target_machine(
            target.cpu, target.features, opt=1, codemodel="jitdefault", jit=True
        )
    )


def _parsed(ir: str, target: Target) -> Any:
    module = _llvm().parse_assembly(ir)
    module.triple = target.triple
    module.verify()
    return module


def object_code(ir: str, target: Target) -> bytes:
    """The graph has shared, folded and hoisted already, so no pass runs on the IR."""
    return _machine(target).emit_object(_parsed(ir, target))


def assembly(ir: str, target: Target) -> str:
    return _machine(target).emit_assembly(_parsed(ir, target))


class Library:
    """Loaded code, which lives as long as this object."""

    def __init__(self, ir: str, name: str, target: Target):
        llvm = _llvm()
        self._engine = llvm.create_mcjit_compiler(_parsed("", target), _machine(target))
        for symbol in re.findall(r"^declare \S+ @(\w+)\(", ir, re.MULTILINE):
            if not llvm.address_of_symbol(symbol):  # LLVM would end the process.
                raise OSError(f"the C library's {symbol} was not found")
        code = cached(name, lambda: object_code(ir, target))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        address = self._engine.get_function_address
        self.work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address("work"))
        self.handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(
            address("handler")
        )


def compiler_version() -> str:
    return str(_llvm().llvm_version_info)
