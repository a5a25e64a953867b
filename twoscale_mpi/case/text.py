"""Text files as editors and spreadsheets really save them."""

import codecs
import contextlib
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from twoscale_mpi.errors import InputError, unreadable

LARGEST_TOML = 4 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in place of the characters that were typed.
TYPOGRAPHY = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u2013": "-", "\u201c": '"', "\u201d": '"'}
    | {"\u2018": "'", "\u2019": "'", "\ufeff": "", "\u200b": "", "\x1a": ""}
)


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Opens UTF-8, UTF-16 or UTF-32, marked or not, with any line ends.

    Bytes of a legacy code page become U+FFFD: harmless in a comment or a title, an error in a number.
    """
    try:
        with open(path, "rb") as file:
            head = file.read(4096)
        encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
        if encoding == "utf-8-sig" and head.count(0) > len(head) / 4:
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        with open(path, encoding=encoding, errors="replace") as text:
            yield text
    except OSError as error:
        raise unreadable(path, error) from error


def read_toml(path: Path) -> dict[str, Any]:
    with open_text(path) as file:
        text = file.read(LARGEST_TOML + 1)
    if len(text) > LARGEST_TOML or "\0" in text:
        raise InputError(f"{path}: this is not a TOML text file of at most 4 MiB. `twoscale init` writes one.")
    lines = text.replace("\ufeff", "").split("\n")
    mended: set[int] = set()
    # Only a line that TOML rejects is mended, so a valid file is never reinterpreted.
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError(f"{path}: its brackets nest too deeply. Check them.") from None
        except ValueError as error:
            place = re.search(r" \(at (?:line (\d+).*|end of document)\)", str(error))
            number = int(place[1]) if place and place[1] else len(lines)
            line = lines[number - 1]
            if number in mended or len(mended) > 200:
                cause = str(error).replace(place[0], "") if place else error
                raise InputError(f"{path}, line {number}: {cause} in `{line.strip()[:80]}`. {_cure(line)}") from None
            mended.add(number)
            lines[number - 1] = _mend(line)


def _mend(line: str) -> str:
    line = line.translate(TYPOGRAPHY)
    line = re.sub(r"(?i)(?<==)\s*(true|false)\s*(?=#|$)", lambda flag: flag[0].lower(), line)
    if '"' not in line and "'" not in line:
        line = re.sub(r"(?<![\w.])\.(?=\d)", "0.", line)
        line = re.sub(r"(?<=\d)\.(?!\d)", ".0", line)
    return line


def _cure(line: str) -> str:
    value = line.partition("=")[2].partition("#")[0].strip()
    if re.fullmatch(r"[-+]?\d+,\d[\d,.eE+-]*", value):
        return "Write numbers with a decimal point and no commas, and lists in [brackets]."
    if "\\" in value:
        return "Write paths with / or in 'single quotes'."
    if value[:1].isalpha():
        return 'Put text in "quotes".'
    return "Write each setting once, as `key = value`, under its [section]."
