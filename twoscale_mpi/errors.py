"""The errors that users are meant to read, and the exit statuses."""

import os

FINISHED, FAILED, BAD_INPUT, RESUMABLE = 0, 1, 2, 75


class InputError(ValueError):
    """The case, a file or an argument is wrong. The message names the cause and the cure."""


class RunError(RuntimeError):
    """The input was good, but the work could not go on: a full disk, say, or a missing library."""


def this_host() -> str:
    return os.uname().nodename
