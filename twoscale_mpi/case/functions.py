"""A Python function as model.response, as a notebook gives it.

A case holds only text, so the function is kept here under a name that digests its code and every value that it uses.
It is a frozen copy: changing those values later changes no case, and a resume can tell another function by its name.
"""

import contextlib
import dis
import hashlib
import inspect
import io
import pickle
import re
import sys
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from twoscale_mpi.errors import InputError

LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_NAME = re.compile(r"<function (\w+) [0-9a-f]{12}>")


class FrozenFunction(NamedTuple):
    name: str
    function: Callable[..., float]
    helpers: list[Callable[..., float]]
    source: str  # for the record


_known: dict[str, FrozenFunction] = {}


def is_function_name(response: str) -> bool:
    return _NAME.fullmatch(response) is not None


def name_for(function: Callable[..., float]) -> str:
    freezer = _Freezer()
    frozen = freezer.freeze(function, "g", ())
    short = re.sub(r"\W", "", getattr(function, "__name__", "")) or "g"
    name = f"<function {short} {freezer.digest.hexdigest()[:12]}>"
    _known.setdefault(
        name,
        FrozenFunction(
            short, frozen, list(filter(inspect.isfunction, freezer.copies.values())), "\n".join(freezer.record)
        ),
    )
    return name


def function_named(name: str) -> FrozenFunction:
    if name not in _known:
        raise InputError(
            f"{name} was given from Python, and this process does not have it. "
            'Pass the same function to load_case again, as {"model.response": g}.'
        )
    return _known[name]


class _Freezer:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.copies: dict[object, Any] = {}
        self.record: list[str] = []

    def freeze(self, value: Any, name: str, attributes: tuple[str, ...]) -> Any:
        if (copy := self._code(value, attributes)) is not None:
            return copy
        stream, inner = io.BytesIO(), []

        class Packer(pickle.Pickler):
            def persistent_id(_, part: Any) -> int | None:  # pickle would keep code by its name alone
                if (copy := self._code(part, attributes)) is None:
                    return None
                inner.append(copy)
                return len(inner) - 1

        class Unpacker(pickle.Unpickler):
            def persistent_load(_, number: int) -> Any:
                return inner[number]

        try:
            Packer(stream, 4).dump(value)
            copy = Unpacker(io.BytesIO(stream.getvalue())).load()
        except InputError:
            raise
        except Exception as error:
            raise _unrecordable(name, error) from error
        self.digest.update(stream.getvalue())
        self.record.append(f"# {name} = {' '.join(re.sub(r' at 0x[0-9a-f]+', '', repr(value)).split())[:200]}")
        return copy

    def _code(self, value: Any, attributes: tuple[str, ...]) -> Any:
        """A copy of a module, or of the user's own function or class; None for anything else."""
        if type(value).__module__.startswith("numba."):  # it has values of its own, from when it was compiled
            value = getattr(value, "py_func", None) or getattr(getattr(value, "_dispatcher", None), "py_func", value)
        if isinstance(value, types.ModuleType):
            return self._module(value, attributes)
        if not isinstance(value, types.FunctionType | type) or _is_installed(sys.modules.get(value.__module__)):
            return None
        return self.copies.get(value) or (self._class(value) if isinstance(value, type) else self._function(value))

    def _class(self, original: type) -> type:
        """A subclass with its own copy of each attribute."""
        self.digest.update(repr((original.__qualname__, getattr(original, "_fields", ()))).encode())
        try:
            copy = self.copies[original] = type(original.__name__, (original,), {"__slots__": ()})
        except Exception as error:
            raise _unrecordable(original.__name__, error) from error
        for owner in (one for one in original.__mro__[::-1] if not _is_installed(sys.modules.get(one.__module__))):
            for name, value in vars(owner).items():
                if _is_machinery(owner, name, value):
                    continue
                wrapper = type(value) if isinstance(value, property | staticmethod | classmethod) else None
                inner = getattr(value, "fget", None) or value.__func__ if wrapper else value
                if "__class__" in getattr(getattr(inner, "__code__", None), "co_freevars", ()):
                    raise _unrecordable(f"{owner.__name__}.{name}", "it calls super()")
                self.digest.update(name.encode())
                frozen = self.freeze(inner, f"{owner.__name__}.{name}", ())
                setattr(copy, name, wrapper(frozen) if wrapper else frozen)
        return copy

    def _module(self, module: types.ModuleType, attributes: tuple[str, ...]) -> types.ModuleType:
        self.digest.update(module.__name__.encode())
        if _is_installed(module):
            return module
        copy = types.ModuleType(module.__name__)
        for name in (name for name in attributes if name in vars(module)):
            others = tuple(other for other in attributes if other != name)
            setattr(copy, name, self.freeze(vars(module)[name], f"{module.__name__}.{name}", others))
        return copy

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        code, codes = function.__code__, list(_with_inner(function.__code__))
        names = tuple(name for one in codes for name in one.co_names)
        for one in codes:
            self.digest.update(
                repr((one.co_argcount, one.co_kwonlyargcount, one.co_varnames, one.co_freevars)).encode()
            )
            constants = [sorted(map(repr, c)) if isinstance(c, frozenset) else c for c in one.co_consts]
            self.digest.update(
                one.co_code + repr((one.co_names, [c for c in constants if not inspect.iscode(c)])).encode()
            )
        with contextlib.suppress(OSError):
            self.record.append(inspect.getsource(function))
        cells = tuple(types.CellType() for _ in code.co_freevars)
        namespace = {"__name__": function.__module__, "__builtins__": __builtins__}
        copy = self.copies[function] = types.FunctionType(code, namespace, function.__name__, None, cells)
        for step in (step for one in codes for step in dis.get_instructions(one) if step.opname == "LOAD_GLOBAL"):
            if step.argval in function.__globals__ and step.argval not in namespace:
                namespace[step.argval] = self.freeze(function.__globals__[step.argval], step.argval, names)
        for name, cell, original in zip(code.co_freevars, cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self.freeze(original.cell_contents, name, names)
        copy.__defaults__ = (
            tuple(self.freeze(value, "a default", names) for value in function.__defaults__ or ()) or None
        )
        copy.__kwdefaults__ = {
            key: self.freeze(value, key, names) for key, value in (function.__kwdefaults__ or {}).items()
        } or None
        return copy


def _is_machinery(owner: type, name: str, value: Any) -> bool:
    """What Python itself puts in a class."""
    is_slot = hasattr(value, "__set__") and not isinstance(value, property)
    return is_slot or (name.startswith("_" if issubclass(owner, tuple) else "__") and name != "__call__")


def _unrecordable(name: str, cause: object) -> InputError:
    return InputError(
        f'model.response: {name} cannot be recorded ({cause}). Put g in a file, and give "my_file.py:my_g".'
    )


def _with_inner(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _with_inner(inner)


def _is_installed(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    is_standard = module.__name__.partition(".")[0] in sys.stdlib_module_names
    return is_standard or bool(LIBRARY_FOLDERS & set(Path(getattr(module, "__file__", None) or "").parts))
