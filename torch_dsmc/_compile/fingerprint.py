"""Hash a function together with all that it refers to: constants, functions and types.

The objects in memory are read, never the files, which may have changed since the import. Comments,
line numbers and the rest of a module play no part.
"""

import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher

# Their names and versions stand for their code.
_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy", "torch"}

# What each name meant when it was first hashed, and the names that have had another meaning since.
_first_meanings: dict[tuple[Any, str], Any] = {}
_redefined: set[tuple[Any, str]] = set()


def fingerprint(value: Any) -> str | None:
    """A hash, or None where none can be trusted.

    That is so for an object known only by its address, and once a name has been redefined, as by a
    reload or a test's patch: compiled functions in memory may then hold either meaning.
    """
    walk = _Walk()
    text = "\n".join(walk.describe(value))
    if " at 0x" in text or walk.names & _redefined:
        return None
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class _Walk:
    def __init__(self) -> None:
        self.names: set[tuple[Any, str]] = set()
        self._visited: dict[Any, int] = {}

    def describe(self, value: Any) -> Iterator[str]:
        if isinstance(value, FunctionType | type):
            yield f"{value.__module__}.{value.__name__}"
            if value in self._visited:
                yield f"the same as {self._visited[value]}"
                return
            self._visited[value] = len(self._visited)
        parts = self._parts(value)
        if parts is None:
            yield repr(value)
            return
        yield f"{type(value).__name__} of {len(parts)}"
        for part in parts:
            yield from self.describe(part)

    def _parts(self, value: Any) -> list[Any] | None:
        """What a value is made of; None if its `repr` says all."""
        if isinstance(value, FunctionType | type) and _is_library(value.__module__):
            return []
        match value:
            case FunctionType():
                return self._function_parts(value)
            case CodeType():
                arguments = value.co_argcount, value.co_varnames, value.co_flags
                return [value.co_code, value.co_consts, value.co_names, arguments]
            case type() if issubclass(value, tuple):
                return [getattr(value, name, None) for name in ("_fields", "_field_defaults")]
            case type():
                members = [item for item in vars(value).items() if _is_behaviour(*item)]
                return [value.__bases__, {name: self._note(value, name, x) for name, x in members}]
            case Dispatcher():
                return [value.py_func, value.targetoptions]
            case types.Type():
                return [type(value), value.key]
            case np.ndarray():
                return [value.dtype, value.shape, value.tobytes()]
            case ModuleType():
                return [value.__name__]
            case MethodType():
                return [value.__func__, type(value.__self__)]
            case property():
                return [value.fget]
            case tuple() | list():
                return [type(value), *value]
            case set() | frozenset():
                return sorted(value, key=repr)
            case dict():
                return list(value.items())
        # Intrinsics, static methods and functions under `functools.cache`.
        return [value.__wrapped__] if hasattr(value, "__wrapped__") else None

    def _function_parts(self, function: FunctionType) -> list[Any]:
        code = self._note(function, "__code__", function.__code__)
        names = sorted(_names_in(code))
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = function.__defaults__, function.__kwdefaults__
        used = self._look_up(function.__globals__, names)
        return [code, defaults, enclosed, used, vars(function)]

    def _look_up(self, namespace: dict[str, Any], names: list[str]) -> dict[str, Any]:
        """The values of those names. `module.name` is followed into our own modules."""
        owner = namespace["__name__"]
        found = {
            name: self._note(owner, name, namespace[name]) for name in names if name in namespace
        }
        for name, value in found.items():
            if isinstance(value, ModuleType) and not _is_library(value.__name__):
                found[name] = self._look_up(
                    vars(value), [other for other in names if other != name]
                )
        return found

    def _note(self, owner: Any, name: str, value: Any) -> Any:
        self.names.add((owner, name))
        if _first_meanings.setdefault((owner, name), value) is not value:
            _redefined.add((owner, name))
        return value


def _names_in(code: CodeType) -> set[str]:
    """The globals and attributes that a function mentions, also in functions nested in it."""
    nested = (_names_in(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*nested)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _is_behaviour(name: str, member: Any) -> bool:
    """Methods and constants of a class, but not Python's own bookkeeping."""
    return isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
