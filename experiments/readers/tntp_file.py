"""The files of the TNTP format: their names, their metadata and their cells.

A file holds ``<NAME> value`` lines and then its data; ``~`` begins a comment. The
separators, quotes, decimal commas and titles that a spreadsheet or an editor adds are
accepted.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from experiments.readers.text import read_text

_METADATA = re.compile(r"<([^>]*)>(.*)")
_SEPARATORS = re.compile(r"[ \t;:|]+")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}")
_FILE_NAME = re.compile(
    r"(?P<name>.*)_(?P<kind>net|trip|flow)(work|s)?(?P<version>[_ -].*)?\.tntp(\.txt)?",
    re.IGNORECASE,
)


class Paths(NamedTuple):
    """The files of one network. Those that were not found have the usual names."""

    name: str
    net: Path
    trips: Path
    flow: Path


def find_files(path: Path) -> Paths:
    """Return the network that a file, a beginning ``folder/NAME`` or a folder means."""
    if given := _FILE_NAME.fullmatch(path.name):
        name, version = given["name"], given["version"] or ""
    elif nets := _named(path.parent, "net", path.name):
        return find_files(_only(nets, path.parent))
    elif path.is_dir():
        return find_files(_only(_named(path, "net"), path))
    else:
        name, version = path.name, ""

    def sibling(kind: str, usual: str) -> Path:
        if given and given["kind"].lower() == kind:
            return path
        found = _named(path.parent, kind, name)
        for wanted in (version.casefold(), ""):
            if same := [file for file, its in found.items() if its == wanted]:
                return same[0]
        if len(found) == 1 and not version and kind != "flow":
            return next(iter(found))
        return path.with_name(f"{name}_{usual}{version}.tntp")

    return Paths(
        name, sibling("net", "net"), sibling("trip", "trips"), sibling("flow", "flow")
    )


def _named(folder: Path, kind: str, name: str | None = None) -> dict[Path, str]:
    """Return the files of a kind, each with what follows the kind in its name."""
    return {
        file: (parts["version"] or "").casefold()
        for file in sorted(folder.glob("*"))
        if (parts := _FILE_NAME.fullmatch(file.name))
        and parts["kind"].lower() == kind
        and (name is None or parts["name"].casefold() == name.casefold())
    }


def _only(nets: dict[Path, str], folder: Path) -> Path:
    found = [file for file, version in nets.items() if not version] or list(nets)
    if len(found) != 1:
        raise ValueError(
            f"{folder} holds {len(found)} files named *_net.tntp. Pass the path of "
            "one network" + (f", such as {found[0]}." if found else ".")
        )
    return found[0]


class Row(NamedTuple):
    """The cells of a line, which counts from 1."""

    line: int
    cells: list[str]


class File:
    """The metadata of one file by name, and the rows of cells after it."""

    def __init__(self, text: str) -> None:
        self._metadata: dict[str, Row] = {}
        self.rows: list[Row] = []
        for line, content in enumerate(text.split("\n"), 1):
            content = content.replace('"', "").partition("~")[0].strip()
            if tag := _METADATA.search(content):
                name = " ".join(_SEPARATORS.split(tag[1].strip())).upper()
                self._metadata[name] = Row(line, _cells(tag[2]))
            elif cells := _cells(content):
                self.rows.append(Row(line, cells))
        # Whatever stands above the metadata, or in words above the data, is a title.
        begin = min((row.line for row in self._metadata.values()), default=0)
        self.rows = [row for row in self.rows if row.line > begin]
        while self.rows and not _is_data(self.rows[0].cells):
            del self.rows[0]
        if not self.rows:
            raise ValueError("It has no rows of numbers. Check that it is a TNTP file.")
        _check_decimal_mark(self.rows)

    def value(self, name: str) -> float | None:
        """Return the number after ``<name>``, or None without such a line."""
        if name not in self._metadata:
            return None
        line, cells = self._metadata[name]
        return number(" ".join(cells), line)

    def count(self, name: str, default: int | None = None) -> int:
        """Return the positive whole number after ``<name>``."""
        value = self.value(name)
        if value is None and default is not None:
            return default
        if not value or not value.is_integer():
            raise ValueError(f"Give it a line <{name}> with a positive whole number.")
        return int(value)


@contextmanager
def opened(path: Path) -> Iterator[File]:
    """Read a file, and name it in each ValueError of the block."""
    text = read_text(path)
    try:
        yield File(text)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _cells(content: str) -> list[str]:
    cells = [cell.strip(",") for cell in _SEPARATORS.split(content)]
    cells = [cell for cell in cells if cell]
    # A single run of several commas is a row of a CSV file, not one number.
    if len(cells) == 1 and (cells[0].count(",") > 1 or cells[0][0].isalpha()):
        return [cell for cell in cells[0].split(",") if cell]
    return cells


def _is_data(cells: list[str]) -> bool:
    first = cells[0].lower() == "origin" or _NUMBER.fullmatch(cells[0])
    return bool(first and len(cells) > 1 and _NUMBER.fullmatch(cells[1]))


def _check_decimal_mark(rows: list[Row]) -> None:
    """Refuse commas that may group thousands rather than mark decimals."""
    numbers = [(c, r.line) for r in rows for c in r.cells if _NUMBER.fullmatch(c)]
    commas = [(cell, line) for cell, line in numbers if "," in cell]
    has_points = any("." in cell for cell, _ in numbers)
    if commas and (has_points or all(_GROUPED.fullmatch(cell) for cell, _ in commas)):
        cell, line = commas[0]
        raise ValueError(
            f"In line {line}, the comma of {cell!r} may or may not mark decimals. "
            "Write numbers with a decimal point, and no thousands separators."
        )


def number(cell: str, line: int) -> float:
    """Return the finite number of at least 0 that ``cell`` spells."""
    value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    if not 0 <= value < math.inf:
        raise ValueError(
            f"Line {line} has {cell!r:.40} where a number of at least 0 belongs. Write "
            "it without units or thousands separators, or begin a remark with ~."
        )
    return value
