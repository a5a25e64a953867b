"""A registry of the Python functions that are given as `model.response` or `model.kernel`, as from a notebook.

A case holds only text. So a frozen copy of the function is kept here, and the case holds its name, such as
"<function my_g 0123456789ab>". The name ends in a digest of the function's code and of every value that it uses.
Changing those values later therefore changes no case, and a resumed run can tell another function by its name alone.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

from twoscale_mpi.case.freezing import Freezer
from twoscale_mpi.errors import InputError

_DIGEST_LENGTH = 12
_REGISTERED_NAME = re.compile(rf"<function \w+ [0-9a-f]{{{_DIGEST_LENGTH}}}>")


class FrozenFunction(NamedTuple):
    """A copy of a user's function, which later edits cannot reach.

    Attributes:
        name: The function's own name, for messages.
        function: The copy.
        helpers: The copies of all the user's functions that it may call.
        source: Its text and the values that it uses. A run stores this for people to read.
    """

    name: str
    function: Callable[..., float]
    helpers: list[Callable[..., float]]
    source: str


_registry: dict[str, FrozenFunction] = {}


def is_function_name(response: str) -> bool:
    """Returns whether a value of `model.response` stands for a Python function, rather than a file or a built-in g."""
    return _REGISTERED_NAME.fullmatch(response) is not None


def register_function(function: Callable[..., float]) -> str:
    """Freezes a function, and returns the name by which a case refers to it."""
    freezer = Freezer()
    frozen_copy = freezer.freeze(function, "g")
    own_name = re.sub(r"\W", "", getattr(function, "__name__", "")) or "g"
    name = f"<function {own_name} {freezer.hex_digest()[:_DIGEST_LENGTH]}>"
    if name not in _registry:
        _registry[name] = FrozenFunction(own_name, frozen_copy, freezer.copied_functions(), freezer.source())
    return name


def registered_function(name: str, key: str = "model.response") -> FrozenFunction:
    if name not in _registry:
        raise InputError(
            f"{name} is a Python function from another session, and a stored case holds only its name. "
            f'Pass the same function to load_case again, as {{"{key}": g}}.'
        )
    return _registry[name]
