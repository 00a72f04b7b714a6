"""How functions are made known to Numba, and how their machine code passes between processes."""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import numba
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.experimental import structref
from numba.extending import intrinsic, overload

Function = TypeVar("Function", bound=Callable[..., Any])

# As in NumPy, dividing by 0 is no exception.
_EXACT = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Sums may be reordered, which lets them use vector instructions. NaN and ∞ keep their meaning.
_REORDERED = _EXACT | {"fastmath": {"reassoc", "contract", "nsz"}}
_registered: set[Callable[..., Any]] = set()
_records: dict[Any, Any] = {}
_entry_points: dict[str, Any] = {}


def _register(original: Any, twin: Any, options: Any, inline: str = "never") -> None:
    overload(original, jit_options=options, strict=False, inline=inline)(lambda *arguments: twin)
    _registered.add(original)


def twin_of(original: Callable[..., Any]) -> Callable[[Function], Function]:
    """Compiled code that calls `original` gets the decorated function."""

    def register(twin: Function) -> Function:
        _register(original, twin, _REORDERED)
        return twin

    return register


def helper(function: Function) -> Function:
    """A function that compiled code may call."""
    _register(function, function, _REORDERED)
    return function


def record(fields: Function) -> Function:
    """A named tuple's twin, which is passed by reference.

    A tuple is copied at every call, and each of its arrays counted as one more reference.
    """
    name = f"{fields.__module__}.{fields.__name__}".replace(".", "_")
    kind = structref.register(type(f"{name}_type", (numba.types.StructRef,), {}))
    twin = type(name, (structref.StructRefProxy,), {})
    structref.define_proxy(twin, kind, fields._fields)
    # Stored machine code has its types pickled by name.
    for made in (kind, twin):
        made.__module__, globals()[made.__name__] = __name__, made
    _records[fields] = twin
    return twin


@intrinsic  # type: ignore[untyped-decorator]
def borrowed(_: Any, kind: Any) -> Any:
    """An array, or nested tuples with arrays, whose memory someone else must keep alive.

    Numba counts the references to any other array with atomic operations, at every use. On a
    small model those take longer than the arithmetic.
    """

    def without_owner(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
            return array._getvalue()
        for at, member in enumerate(kind if isinstance(kind, numba.types.BaseTuple) else ()):
            part = without_owner(context, builder, member, builder.extract_value(value, at))
            value = builder.insert_value(value, part, at)
        return value

    return kind(kind), lambda context, builder, _, args: without_owner(
        context, builder, kind, *args
    )


def compile_as_written(modules: list[ModuleType], apart: list[Any]) -> dict[Any, Any]:
    """The compiled version of each function in these modules that has no twin.

    Numba optimises a function once more for every level of callers above it, so they are merged
    into their callers, except for those that stay `apart`.
    """
    spaces = [dict(vars(module)) for module in modules]
    compiled = dict(_records)
    for module, names in zip(modules, spaces, strict=True):
        for _, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__ and function not in _registered:
                inline = "never" if function in apart else "always"
                copy = FunctionType(function.__code__, names)
                compiled[function] = numba.njit(
                    copy, inline=inline, no_cpython_wrapper=True, **_EXACT
                )
    for names in spaces:
        names.update({k: compiled.get(v, v) for k, v in names.items() if callable(v)})
    return compiled


def entry_point(function: Function) -> Function:
    """A compiled function for Python to call. `questions/known_answer.py` must lead to a call."""
    dispatcher = numba.njit(function, nogil=True, **_EXACT)
    _entry_points[f"{function.__module__}.{function.__name__}"] = dispatcher
    return dispatcher


def machine_code() -> bytes:
    """All that this process has compiled of the entry points."""
    code = {
        name: [result._reduce() for result in dispatcher.overloads.values()]
        for name, dispatcher in _entry_points.items()
    }
    return pickle.dumps((_target(), serialize.dumps(code)))


def install(stored: bytes) -> None:
    """Give the entry points what `machine_code` returned in another process.

    Numba's own cache takes the same steps, but first imports all that it could compile, and SciPy.
    That more than doubles the time.
    """
    target, code = pickle.loads(stored)
    if target != _target():
        raise RuntimeError("they were compiled by another Numba, or for another processor")
    context = cpu_target.target_context
    with global_compiler_lock:
        rtsys.initialize(context)
        for name, results in pickle.loads(code).items():
            for parts in results:
                result = CompileResult._rebuild(context, *parts)
                context.insert_user_function(result.entry_point, result.fndesc, [result.library])
                _entry_points[name].add_overload(result)


def _target() -> tuple[str, Any]:
    return numba.__version__, cpu_target.target_context.codegen().magic_tuple()
