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

FORMAT = """\
The file has one example a line: numbers, and a label of two classes. It may be in
UTF-8, UTF-16, UTF-32 or else Windows-1252. Commas, semicolons, tabs, bars or blanks
separate the cells. Numbers may have a decimal point or comma, and grouped thousands.
The header is optional, and may be a comment that begins with "# ", as NumPy writes it.
Titles and comments above it, empty lines and columns, an unnamed first column and R's
row names are left out. So are a line of units and later comments, with a warning.
A first line with whole numbers is the header if its label fits neither class, also
with a warning. A missing value, text among the features or a line of another length
stops the run with its line number."""

# Commas and blanks come last, because they also occur inside cells.
_SEPARATORS = "\t;|, "
_COMMENT = re.compile(r" *#+( .*)?")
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
    # Whether the first cell is quoted although another is not, as R writes a row name.
    is_named: bool = False


def read_table(
    path: Path | str,
    *,
    label: str | None = None,
    positive: str | None = None,
    decimal: str | None = None,
    header: bool = False,
) -> Table:
    """Read a table of numbers with one column of labels.

    ``FORMAT`` says what is detected, and what is left out.

    Args:
        path: The file.
        label: The labels' column, by name or counted from 1. By default the last.
        positive: The label of the positive class. By default the larger number, or
            true, or yes.
        decimal: ``"."`` or ``","``, for a file that could mean either.
        header: Whether the file has a header even if its names look like an example.

    Raises:
        ValueError: With the line, the cause and the remedy.
    """
    text = read_text(path)
    try:
        text, comments = _without_comments(text)
        separator, rows = _split(text)
        names, rows = _header_and_data(rows, comments, separator, label, header)
        target = _label_column(names, label)
        labels = _labels(rows, target, names[target], positive)
        del names[target]
        for row in rows:
            del row.cells[target]
        return Table(_features(rows, names, separator, decimal), labels, names)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _without_comments(text: str) -> tuple[str, dict[int, str]]:
    """Blank the comments, and return them by their line numbers."""
    lines = dict(enumerate(text.split("\n"), 1))
    comments = {i: line for i, line in lines.items() if _COMMENT.fullmatch(line)}
    return "\n".join("" if i in comments else lines[i] for i in lines), comments


def _split(text: str) -> tuple[str, list[_Row]]:
    """Return the first separator that divides most rows, and the rows with content."""
    # Excel's line that declares the separator is blanked, which keeps the line numbers.
    declared = re.match(r'"?sep=(.)"?$', text, re.IGNORECASE | re.MULTILINE)
    if declared:
        text = text[declared.end() :]
    for separator in declared[1] if declared else _SEPARATORS:
        rows = _rows(text, separator)
        if 2 * sum(_width(row) > 1 for row in rows) > len(rows):
            return separator, rows
    raise ValueError(
        "it holds no table. Give each example a row, with its features and its label "
        "separated by commas, semicolons, tabs or blanks."
    )


def _rows(text: str, separator: str) -> list[_Row]:
    lines = [line.strip() if separator == " " else line for line in io.StringIO(text)]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = []
    for cells in reader:
        line = lines[reader.line_num - 1]
        is_named = line.startswith('"') and line.count('"') < 2 * len(cells)
        rows.append(_Row(reader.line_num, [c.strip() for c in cells], is_named))
    return [row for row in rows if any(row.cells)]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _width(row: _Row) -> int:
    """Count the cells, without the empty ones at the end."""
    return max(i + 1 for i, cell in enumerate(row.cells) if cell)


def _header_and_data(
    rows: list[_Row],
    comments: dict[int, str],
    separator: str,
    label: str | None,
    has_header: bool,
) -> tuple[list[str], list[_Row]]:
    """Return the columns' names and the rows of data, all of one width."""
    width = Counter(map(_width, reversed(rows))).most_common(1)[0][0]
    first = _first_example(rows, width)
    data = rows[first:]
    on_top = {i: text for i, text in comments.items() if i < rows[0].line}
    above = _commented(on_top, separator, width) + rows[:first]
    header = _header(above, width, separator)
    if header is None:
        header = _header(_commented(on_top, _SEPARATORS, width), width, separator)
    if header is not None:
        header = _with_cell_for_row_names(header, data, width, separator)
    is_lacking = header is None or _width(header) < width
    may_be_title = is_lacking or (
        header is not None
        and (header.line in comments or header.line + 1 < data[0].line)
    )
    if len(data) > 1 and (
        (has_header and is_lacking)
        or (may_be_title and _is_header_with_numbers(data, width, label))
    ):
        end = _first_example(data, width, start=1)
        _warn_of_notes(data[0], data[1:end])
        header = _with_cell_for_row_names(data[0], data[end:], width, separator)
        data = data[end:]
    for line in comments:
        if line > rows[0].line:
            _warn(f"Line {line} is taken for a comment, and left out.")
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
    elif header is None and _has_quoted_row_numbers(data):
        _warn("The first column is taken for row names, and left out.")
        del kept[0]
    if len(kept) < 2:
        raise ValueError("it has one column. It needs features and labels.")
    names = [given[i] or f"column {i + 1}" for i in kept]
    return names, [_Row(row.line, [row.cells[i] for i in kept]) for row in data]


def _first_example(rows: list[_Row], width: int, start: int = 0) -> int:
    found = (i for i in range(start, len(rows)) if _is_data(rows[i], width))
    if (first := next(found, None)) is None:
        raise ValueError("no row is made of numbers. Code the features as numbers.")
    while first > start and _is_example_with_gaps(rows[first - 1], rows[first:], width):
        first -= 1
    return first


def _commented(comments: dict[int, str], separators: str, width: int) -> list[_Row]:
    """Return the comments that have a cell for each column, and so may be a header."""
    found = []
    for line, comment in comments.items():
        # The mark may itself be the first name.
        texts = comment.lstrip("# "), comment
        readings = [row for t in texts for s in separators for row in _rows(t, s)]
        found += [_Row(line, r.cells) for r in readings if _width(r) == width][:1]
    return found


def _with_cell_for_row_names(
    header: _Row, data: list[_Row], width: int, separator: str
) -> _Row:
    """Complete a header that has no cell above the rows' names, as R writes it."""
    names = [row.cells[0] for row in data]
    if _width(header) != width - 1 or len(set(names)) < len(names):
        return header
    if not _has_quoted_row_numbers(data) and not all(map(_is_word, names)):
        counts = [[str(i + start) for i in range(len(names))] for start in (0, 1)]
        # Between commas, a count could be the whole parts of decimal numbers.
        if separator == "," or names not in counts:
            return header
        _warn(
            f"The header in line {header.line} is one name short, so the first column "
            "is taken for row numbers, and left out."
        )
    return header._replace(cells=["", *header.cells])


def _has_quoted_row_numbers(data: list[_Row]) -> bool:
    names = {row.cells[0] for row in data if row.is_named and row.cells[0].isdecimal()}
    return len(names) == len(data)


def _header(above: list[_Row], width: int, separator: str) -> _Row | None:
    """Return the row of names, among titles above it and rows of units below it."""
    named = [row for row in above if sum(map(bool, row.cells)) > 1]
    if not named:
        return None
    header = named.pop()
    while named and _is_explained_by(named[-1], header, width, separator):
        header = named.pop()
    _warn_of_notes(header, above[above.index(header) + 1 :])
    return header


def _warn_of_notes(header: _Row, notes: list[_Row]) -> None:
    for row in notes:
        _warn(
            f"Line {row.line} is taken for units or a note under the header in line "
            f"{header.line}, and left out."
        )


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
    numbers = sum(map(_is_number, filled))
    if _width(row) == width and len(filled) > 1:
        return numbers > 0
    return 2 * numbers > len(filled)


def _is_header_with_numbers(rows: list[_Row], width: int, label: str | None) -> bool:
    """Tell by its label whether the first row, such as 2019,2020,y, holds names.

    A row that could be an example stays one. A doubtful row gets a warning either way.
    """
    first, *rest = rows
    if any(len(row.cells) < width for row in rows):
        return False
    filled = [i for i in range(width) if first.cells[i]]
    cells = [first.cells[i] for i in filled]
    numbers = list(filter(_is_number, cells))
    if len(set(cells)) < len(cells) or not all(map(str.isdecimal, numbers)):
        return False
    # pandas gives the names 0, 1, 2, ... to columns that have none.
    is_counted = len(numbers) > 2 and numbers == list(map(str, range(len(numbers))))
    by_label = {first.cells[i]: i for i in filled}
    by_label |= {str(position): i for position, i in enumerate(filled, 1)}
    column = width - 1 if label is None else by_label.get(label, width - 1)
    name, classes = first.cells[column], {_class(row.cells[column]) for row in rest}
    is_foreign = len(classes) > 1 and _class(name) not in classes
    if is_foreign and (_is_word(name) or (is_counted and name in numbers)):
        _warn(
            f"Line {first.line} is taken for the header, since {name!r} is no other "
            "row's label. If it is an example, mend its label."
        )
        return True
    if is_counted:
        _warn(
            f"Line {first.line} is kept as an example. If it numbers the columns, pass "
            "--header."
        )
    return False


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
    values = [_class(row.cells[column]) for row in rows]
    firsts: dict[float | str, _Row] = {}
    for value, row in zip(values, rows, strict=True):
        firsts.setdefault(value, row)
    seen = ", ".join(
        f"{row.cells[column]!r} (line {row.line})" for row in list(firsts.values())[:5]
    )
    is_first_odd = len(firsts) == 3 and values.count(values[0]) == 1
    if is_first_odd and re.fullmatch(r"column \d+", name):
        hint = f" If line {rows[0].line} holds the columns' names, pass --header."
    else:
        hint = ""
    if len(firsts) != 2 or "" in firsts:
        raise ValueError(
            f"the labels in {name!r} must name two classes, but have {len(firsts)} "
            f"values: {seen}. Mend them, or choose another column with --label.{hint}"
        )
    numbers = [value for value in firsts if isinstance(value, float)]
    if positive is not None:
        wanted = {_class(positive)}
    else:
        wanted = {max(numbers)} if len(numbers) == 2 else set(_YES)
    if len(wanted & firsts.keys()) != 1:
        raise ValueError(
            f"the labels in {name!r} are {seen}. Say which one attacks with --positive."
        )
    return np.array([value in wanted for value in values])


def _class(cell: str) -> float | str:
    """Return a label in a form that is the same for all its spellings."""
    number = _number(cell.replace(",", "."), ".")
    return cell.casefold() if number is None else number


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


def _is_number(cell: str) -> bool:
    return _number(cell, ".") is not None or _number(cell, ",") is not None


def _is_word(cell: str) -> bool:
    is_missing = _MISSING.fullmatch(cell.casefold())
    return any(map(str.isalpha, cell)) and not is_missing and not _is_number(cell)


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
