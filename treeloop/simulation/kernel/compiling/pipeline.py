"""How Numba compiles the kernel: the parts only to LLVM's code, and then the whole of it once.

Left to itself, Numba optimizes each function together with all that it calls, and makes machine
code of it. With a hundred parts that call each other, that takes several times as long.
"""

import pickle
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import numba
from llvmlite import binding as llvm
from numba.core import event, serialize, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager

from .signatures import signature_of

F = TypeVar("F", bound=Callable[..., Any])
# Without `_nrt`, Numba counts no references to arrays. No part allocates one, so none need it.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "no_rewrites": True}
# The kernel is plain loops over arrays. It has no closures, no `with` and no `raise`.
_NUMBA_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)
# Copying a longer function into its callers costs the optimizer much, and saves the run little.
_MOST_BLOCKS_TO_INLINE = 60
PARTS: set[str] = set()  # the name of each, for showing progress


class _Lowered(JITCodeLibrary):  # type: ignore[misc]
    """LLVM's code for one function, as Numba has written it."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            is_long = len(function.blocks) > _MOST_BLOCKS_TO_INLINE
            if is_long and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Part(_Lowered):
    """The code of one part, which waits for a `_Whole` to take it in."""

    # Numba would tell the machine code where the part's Python objects are. It uses none.
    codegen = SimpleNamespace(set_env=lambda name, objects: None)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Whole(_Lowered):
    """The code of a function that Python calls, with all the parts below it."""

    def finalize(self) -> None:
        module = self._final_module
        called_from_python = {each.name for each in module.functions if not each.is_declaration}
        for library in _below(self):
            is_ours = isinstance(library, _Part)
            code = library._final_module if is_ours else library._get_module_for_linking()
            module.link_in(code, preserve=True)
        for function in module.functions:
            if not (function.is_declaration or function.name in called_from_python):
                function.linkage = "internal"
        _optimize(module, self._codegen._tm)
        self._finalize_final_module()


def _below(top: Any) -> list[Any]:
    """Return the libraries of all that a function calls, each once and after its first caller."""
    found = [top]
    for caller in found:
        called = caller._linking_libraries if isinstance(caller, _Lowered) else ()
        found += [each for each in dict.fromkeys(called) if each not in found]
    return found[1:]


def _optimize(module: Any, machine: Any) -> None:
    """Run LLVM's lowest level of optimization. Our loops are too short to gain from more."""
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_vectorization = options.loop_unrolling = options.loop_interleaving = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)


def _compiler(library: type) -> type:
    class Compiler(CompilerBase):  # type: ignore[misc]
        def define_pipelines(self) -> list[Any]:
            state, passes = self.state, PassManager("kernel")
            state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
            for each in _NUMBA_PASSES:
                passes.add_pass(each)
            passes.finalize()
            return [passes]

    return Compiler


_FOR_PARTS, _FOR_THE_WHOLE = _compiler(_Part), _compiler(_Whole)


def part(function: F) -> F:
    """Mark a function that only compiled code calls."""
    PARTS.add(function.__name__)
    compiler = numba.njit(pipeline_class=_FOR_PARTS, no_cpython_wrapper=True, **_OPTIONS)
    compiled: F = compiler(function)
    return compiled


def compiled(function: Callable[..., None], on_part: Callable[[str], object]) -> bytes:
    """Return the machine code of a function with all its parts, and name each part when done."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, started: Any) -> None:
            pass

        def on_end(self, ended: Any) -> None:
            on_part(ended.data["dispatcher"].__name__)

    dispatcher = numba.njit(pipeline_class=_FOR_THE_WHOLE, **_OPTIONS)(function)
    with event.install_listener("numba:compile", Listener()):
        result = dispatcher.get_compile_result(numba.void(*signature_of(function)))
    code: bytes = serialize.dumps(result._reduce())
    return code


class Loaded:
    """The machine code of a function, for Python to call, or other machine code at `address`."""

    def __init__(self, function: Callable[..., None], code: bytes) -> None:
        self.call = numba.njit(**_OPTIONS)(function)
        with global_compiler_lock:
            self.call.targetctx.refresh()
            result = CompileResult._rebuild(self.call.targetctx, *pickle.loads(code))
        self.call.add_overload(result)
        self.call.disable_compile()
        self.address: int = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
