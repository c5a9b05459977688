"""Keeps what numba compiled as object files, and loads them with llvmlite alone."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

# For each argument, NumPy's code for its type, and its dimensions.
Signature = tuple[Any, ...]

_ENTRY = "beam_sketch_entry"
_DIGEST_BYTES = 16
# Arrays come without an owner, so numba's reference counting never gets as far as this.
_NO_OWNER = "NRT_MemInfo_call_dtor"


class Loaded:
    """Machine code that is called as its Python source would be."""

    def __init__(self, code: bytes, signature: Signature, result: str) -> None:
        llvm = _llvm()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _this_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._code = code  # LLVM does not copy it
        words: list[Any] = []
        for kind, dimensions in signature:
            array = [ctypes.c_void_p] + [ctypes.c_ssize_t] * dimensions
            words += array if dimensions else [np.ctypeslib.as_ctypes_type(kind)]
        returned = np.ctypeslib.as_ctypes_type(result) if result else None
        self._call = ctypes.CFUNCTYPE(returned, *words)(self._engine.get_function_address(_ENTRY))

    def __call__(self, *arguments: Any) -> Any:
        words: list[Any] = []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                words += (argument.ctypes.data, *argument.shape)
            else:
                words.append(argument.item() if isinstance(argument, np.generic) else argument)
        return self._call(*words)


def load(name: str, signature: Signature, dispatcher: Callable[[], Any]) -> Loaded | None:
    """None if the code cannot run without numba. `dispatcher` is called if it must be compiled."""
    if os.name != "posix":
        return None
    name = f"{name}-{_platform()}.kernel"
    record = _recall(name)
    if record is None:
        record = _compile(dispatcher(), signature)
        _remember(name, record)
    result, _, code = record.partition(b"\n")
    return Loaded(code, signature, result.decode()) if code else None


def _compile(dispatcher: Any, signature: Signature) -> bytes:
    """The type of the result on one line, and then an object file; or nothing."""
    import numba
    from numba.np.numpy_support import as_dtype

    parameters, arguments, words, kinds = [], [], [], []
    for number, (kind, dimensions) in enumerate(signature):
        item = numba.from_dtype(np.dtype(kind))
        shape = [f"a{number}_{axis}" for axis in range(dimensions)]
        parameters += [f"a{number}", *shape]
        arguments.append(f"carray(a{number}, ({', '.join(shape)},))" if shape else f"a{number}")
        words += [numba.types.CPointer(item), *[numba.intp] * dimensions] if shape else [item]
        kinds.append(numba.types.Array(item, dimensions, "C") if shape else item)
    dispatcher.compile(tuple(kinds))
    result = dispatcher.overloads[tuple(kinds)].signature.return_type
    result = numba.uint8 if result == numba.boolean else numba.types.unliteral(result)
    if result != numba.none and not isinstance(result, numba.types.Integer | numba.types.Float):
        return b""
    scope = {"carray": numba.carray, "function": dispatcher}
    entry = eval(f"lambda {', '.join(parameters)}: function({', '.join(arguments)})", scope)
    compiled = numba.cfunc(result(*words))(entry)

    llvm = _llvm()
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = _ENTRY
    module.link_in(llvm.parse_assembly(f"define void @{_NO_OWNER}(ptr %owner) {{ ret void }}"))
    _drop_unreached(module)
    if not all(map(_is_in_c, _needs(module))):
        return b""
    code = b"" if result == numba.none else as_dtype(result).str.encode()
    return code + b"\n" + bytes(_this_machine().emit_object(module))


def _drop_unreached(module: Any) -> None:
    """Once all is inlined, LLVM sees whether the code that reports an exception can run."""
    llvm = _llvm()
    for function in module.functions:
        if not function.is_declaration and function.name != _ENTRY:
            function.linkage = "internal"
            if b"noinline" not in b" ".join(function.attributes):
                function.add_function_attribute("alwaysinline")
    builder = llvm.create_pass_builder(_this_machine(), llvm.create_pipeline_tuning_options(1))
    builder.getModulePassManager().run(module, builder)


def _needs(module: Any) -> Iterator[str]:
    return (one.name for one in (*module.functions, *module.global_variables) if one.is_declaration)


def _is_in_c(symbol: str) -> bool:
    """LLVM would end the process over a symbol that it cannot find."""
    is_pythons = symbol.startswith(("Py", "_Py"))
    return symbol.startswith("llvm.") or (not is_pythons and hasattr(ctypes.CDLL(None), symbol))


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def _processor() -> tuple[str, str]:
    return _llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten()


def _this_machine() -> Any:
    """A new one each time, since an engine takes it for its own."""
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(*_processor(), opt=3, jit=True)


@functools.cache
def _platform() -> str:
    import llvmlite

    facts = llvmlite.__version__, _llvm().get_process_triple(), _processor()
    return _digest(repr(facts).encode()).hex()[:12]


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=_DIGEST_BYTES).digest()


def _folders() -> Iterator[Path]:
    """Where numba itself would look."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "beam_sketch")
        return
    yield Path(__file__).with_name("__pycache__")
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "beam_sketch")


def _recall(name: str) -> bytes | None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            kept = (folder / name).read_bytes()
            if kept[:_DIGEST_BYTES] == _digest(name.encode() + kept[_DIGEST_BYTES:]):
                return kept[_DIGEST_BYTES:]
    return None


def _remember(name: str, record: bytes) -> None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            scratch = folder / uuid.uuid4().hex
            scratch.write_bytes(_digest(name.encode() + record) + record)
            scratch.replace(folder / name)
            return
