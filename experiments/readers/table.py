"""Labelled examples in a CSV file, as people and spreadsheets save one."""

import csv
import io
import math
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.readers.text import read_text

# Commas and blanks come last, because they also occur inside cells.
_SEPARATORS = "\t;|, "
_YES = {"true", "yes", "y"}
_MISSING = re.compile(
    r"#?n[./]?a\.?|<na>|[+-]?(nan|inf)|null|none|missing|#\w+.*!|[?.]+"
)
_UNIT = re.compile(r"[(\[].*|[-%$€°].?|\w+/\w+|[kcm]?[mgs]")


class Table(NamedTuple):
    """Examples of two classes.

    Attributes:
        features: ``(examples, features)``, finite.
        labels: ``(examples,)``, True for the positive class.
        names: Of the features; ``"column 1"`` and so on without a header.
    """

    features: np.ndarray
    labels: np.ndarray
    names: list[str]


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(
    path: Path | str,
    *,
    label: str | None = None,
    positive: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a table of numbers with one column of labels.

    The encoding, the separator, the decimal mark and the header are detected. Titles,
    empty rows, empty columns and an unnamed first column (a row index) are left out.
    So is a row of units under the header, with a warning.

    Args:
        path: The file.
        label: The labels' column, by name or counted from 1. By default the last.
        positive: The label of the positive class. By default the larger number, or
            true, or yes.
        decimal: ``"."`` or ``","``, for a file that could mean either.

    Raises:
        ValueError: With the line, the cause and the remedy.
    """
    text = read_text(path)
    try:
        separator, rows = _split(text)
        names, rows = _header_and_data(rows, separator)
        target = _label_column(names, label)
        labels = _labels(rows, target, names[target], positive)
        del names[target]
        for row in rows:
            del row.cells[target]
        return Table(_features(rows, names, separator, decimal), labels, names)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _split(text: str) -> tuple[str, list[_Row]]:
    """Return the first separator that divides most rows, and the rows with content."""
    # Excel's line that declares the separator is blanked, which keeps the line numbers.
    declared = re.match(r'"?sep=(.)"?$', text, re.IGNORECASE | re.MULTILINE)
    if declared:
        text = text[declared.end() :]
    for separator in declared[1] if declared else _SEPARATORS:
        lines = io.StringIO(text)
        source = map(str.strip, lines) if separator == " " else lines
        reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
        rows = [_Row(reader.line_num, [c.strip() for c in cells]) for cells in reader]
        rows = [row for row in rows if any(row.cells)]
        if 2 * sum(_width(row) > 1 for row in rows) > len(rows):
            return separator, rows
    raise ValueError(
        "it holds no table. Give each example a row, with its features and its label "
        "separated by commas, semicolons, tabs or blanks."
    )


def _width(row: _Row) -> int:
    """Count the cells, without the empty ones at the end."""
    return max(i + 1 for i, cell in enumerate(row.cells) if cell)


def _header_and_data(rows: list[_Row], separator: str) -> tuple[list[str], list[_Row]]:
    """Return the columns' names and the rows of data, all of one width."""
    width = Counter(map(_width, reversed(rows))).most_common(1)[0][0]
    first = next((i for i, row in enumerate(rows) if _is_data(row, width)), None)
    if first is None:
        raise ValueError("no row is made of numbers. Code the features as numbers.")
    while first and _is_example_with_gaps(rows[first - 1], rows[first:], width):
        first -= 1
    header, data = _header(rows[:first], width, separator), rows[first:]
    if header is None and _counts_columns(data[0], width):
        header, data = data[0], data[1:]
    if header is not None and all(
        _width(row) <= width < _width(header) <= len(row.cells) for row in data
    ):
        raise ValueError(
            f"the column {header.cells[width]!r} has no values. Fill or remove it."
        )
    for row in data if header is None else [header, *data]:
        if not _width(row) <= width <= len(row.cells):
            raise ValueError(
                f"line {row.line} has {_width(row)} cells, but most rows have {width}. "
                "Remove it if it is a title or a note; else look for a missing cell, "
                "or an unquoted separator inside a cell."
            )
    given = [""] * width if header is None else header.cells[:width]
    kept = [i for i in range(width) if given[i] or any(row.cells[i] for row in data)]
    if header is not None and not given[kept[0]]:
        del kept[0]
    if len(kept) < 2:
        raise ValueError("it has one column. It needs features and labels.")
    names = [given[i] or f"column {i + 1}" for i in kept]
    return names, [_Row(row.line, [row.cells[i] for i in kept]) for row in data]


def _header(above: list[_Row], width: int, separator: str) -> _Row | None:
    """Return the row of names, among titles above it and rows of units below it."""
    named = [row for row in above if sum(map(bool, row.cells)) > 1]
    if not named:
        return None
    header = named.pop()
    while named and _is_explained_by(named[-1], header, width, separator):
        header = named.pop()
    for row in above[above.index(header) + 1 :]:
        warnings.warn(
            f"Line {row.line} is taken for units or a note under the header in line "
            f"{header.line}, and left out.",
            stacklevel=4,
        )
    return header


def _is_explained_by(upper: _Row, lower: _Row, width: int, separator: str) -> bool:
    """Tell names above their units from a title or group names above the names."""
    names = upper.cells[:width]
    if _width(upper) != width or not all(names[1:]) or len(set(names)) < width:
        return False
    has_units = not all(lower.cells[1:width]) or any(map(_UNIT.fullmatch, lower.cells))
    # Blanks divide a title's words too, and a title stands apart more often than units.
    return has_units or (separator != " " and lower.line == upper.line + 1)


def _is_example_with_gaps(row: _Row, data: list[_Row], width: int) -> bool:
    """Recognise an example without a number, such as NA,NA,yes, which is no header."""
    if not _width(row) <= width <= len(row.cells):
        return False
    filled = {i: cell.casefold() for i, cell in enumerate(row.cells) if cell}
    gaps = [i for i, cell in filled.items() if _MISSING.fullmatch(cell)]
    words = [i for i in filled if i not in gaps and re.search(r"\w", filled[i])]
    has_label = any(
        other.cells[i].casefold() == filled[i]
        for i in words
        for other in data
        if len(other.cells) > i
    )
    return len(words) <= 1 and (bool(gaps) or has_label)


def _is_data(row: _Row, width: int) -> bool:
    """Tell data, even with gaps, from a header or from a title with a year in it."""
    filled = [cell for cell in row.cells if cell]
    numbers = sum(
        _number(c, ".") is not None or _number(c, ",") is not None for c in filled
    )
    if _width(row) == width and len(filled) > 1:
        return numbers > 0
    return 2 * numbers > len(filled)


def _counts_columns(row: _Row, width: int) -> bool:
    """Recognise the header 0, 1, 2, ... that pandas gives to unnamed columns."""
    cells = [cell for cell in row.cells if cell]
    counted = [str(i) for i in range(len(cells))]
    is_named_last = _number(cells[-1], ".") is None and width > 3
    return width > 2 and (
        cells[:-1] == counted[:-1] if is_named_last else cells == counted
    )


def _label_column(names: list[str], label: str | None) -> int:
    if label is None:
        return len(names) - 1
    if names.count(label) == 1:
        return names.index(label)
    if label.isdecimal() and 1 <= int(label) <= len(names):
        return int(label) - 1
    raise ValueError(
        f"{names.count(label)} columns are named {label!r}. Give --label one of "
        f"{names!s:.200}, or a number from 1 to {len(names)}."
    )


def _labels(
    rows: list[_Row], column: int, name: str, positive: str | None
) -> np.ndarray:
    def meaning(cell: str) -> float | str:
        number = _number(cell.replace(",", "."), ".")
        return cell.casefold() if number is None else number

    values = [meaning(row.cells[column]) for row in rows]
    firsts: dict[float | str, _Row] = {}
    for value, row in zip(values, rows, strict=True):
        firsts.setdefault(value, row)
    seen = ", ".join(
        f"{row.cells[column]!r} (line {row.line})" for row in list(firsts.values())[:5]
    )
    if len(firsts) != 2 or "" in firsts:
        raise ValueError(
            f"the labels in {name!r} must name two classes, but have {len(firsts)} "
            f"values: {seen}. Mend them, or choose another column with --label."
        )
    numbers = [value for value in firsts if isinstance(value, float)]
    if positive is not None:
        wanted = {meaning(positive)}
    else:
        wanted = {max(numbers)} if len(numbers) == 2 else set(_YES)
    if len(wanted & firsts.keys()) != 1:
        raise ValueError(
            f"the labels in {name!r} are {seen}. Say which one attacks with --positive."
        )
    return np.array([value in wanted for value in values])


def _features(
    rows: list[_Row], names: list[str], separator: str, decimal: str | None
) -> np.ndarray:
    """Read all cells with one decimal mark: the one under which most are numbers."""
    cells = {cell for row in rows for cell in row.cells}
    readings = [{c: _number(c, mark) for c in cells} for mark in decimal or ".,"]
    readings.sort(key=lambda reading: sum(v is None for v in reading.values()))
    best, other = readings[0], readings[-1]
    has_rival = None not in other.values()
    for row in rows:
        for name, cell in zip(names, row.cells, strict=True):
            if best[cell] is None:
                raise ValueError(
                    f"line {row.line}, {name!r}: {cell!r} is not a finite number in "
                    "the format of the rest. Mend it, or remove its row or column."
                )
            # Where commas separate the cells, a point is a decimal point.
            is_plain = separator == "," and "," not in cell
            if has_rival and best[cell] != other[cell] and not is_plain:
                raise ValueError(
                    f"line {row.line}, {name!r}: {cell!r} could be {best[cell]:g} or "
                    f"{other[cell]:g}. Give the decimal mark with --decimal."
                )
    return np.array([[best[cell] for cell in row.cells] for row in rows], dtype=float)


def _number(cell: str, decimal: str) -> float | None:
    """Return the finite number that ``cell`` spells with this decimal mark, if any."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    whole, mark, fraction = cell.partition(decimal)
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(\1\d{3})*", whole):
        whole = re.sub(r"[^\d+-]", "", whole)
    elif "." in whole:
        return None
    try:
        value = float(whole + ("." if mark else "") + fraction)
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in cell else None
