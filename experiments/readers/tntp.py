"""Road networks in the TNTP format: links, trips and best known flows.

In the files, nodes have any numbers from 1. In the result they count from 0, without
gaps and with the zones first.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.readers.tntp_file import File, Row, find_files, number, opened

FORMAT = """\
--network takes NAME_net.tntp, folder/NAME, or a folder with one network. The files'
names may be in any case, say "network" for "net", and end in a version.

NAME_net.tntp has a line for each link: from, to, capacity, length, free-flow time, b
and power. No route passes through a node below <FIRST THRU NODE>. NAME_trips.tntp has
"Origin 1", then pairs such as "2 : 100.0;". The optional NAME_flow.tntp has from, to
and the best known flow. Counts and totals are checked against the headers.

A link costs its time, plus its length times --distance-factor and its toll (the ninth
column) times --toll-factor. Chicago states these factors only in its README, so a
warning says when the known flows have a relative gap above 1e-6.

Node numbers may have gaps, and the zones are then the nodes that the trips name. With
a warning, a link with neither capacity nor time is left out, and one of length 0 and
infinite time costs no time. Byte-order marks, UTF-16, quotes, semicolons, decimal
commas, titles and empty lines are accepted. An ambiguous number such as 1,800 is
refused."""

_NET_COLUMNS = "from, to, capacity, length, free-flow time, b, power"
_MOST_NET_COLUMNS = 10
_CAPACITY, _LENGTH, _TIME, _TOLL = 2, 3, 4, 8


class Network(NamedTuple):
    """A network, with the names and shapes of ``torchgnep.games.traffic``.

    Attributes:
        known_flows: ``(links,)``, the best known equilibrium, if there is one.
        fixed_cost: ``(links,)``, what length and toll add to each link's time.
        node_numbers: Each node's number in the files, if it comes from files.
    """

    name: str
    links: np.ndarray
    demand: np.ndarray
    free_flow_time: np.ndarray
    capacity: np.ndarray
    b: np.ndarray
    power: np.ndarray
    first_through_node: int
    known_flows: np.ndarray | None
    fixed_cost: np.ndarray | float = 0.0
    node_numbers: np.ndarray | None = None


def read_network(
    path: Path | str,
    *,
    distance_factor: float | None = None,
    toll_factor: float | None = None,
) -> Network:
    """Read ``NAME_net.tntp``, ``NAME_trips.tntp`` and, if present, ``NAME_flow.tntp``.

    Args:
        path: One of these files, their common beginning ``folder/NAME``, or a folder
            with a single network.
        distance_factor: The time that a unit of length is worth. By default the
            file's ``<DISTANCE FACTOR>``, or 0.
        toll_factor: Likewise for a unit of toll, and ``<TOLL FACTOR>``.

    Raises:
        OSError: A file cannot be opened.
        ValueError: With the file, the line, the cause and the remedy.
    """
    paths = find_files(Path(path))
    with opened(paths.net) as file:
        table, closed = _link_table(file)
        fixed_cost = _weighted(file, _LENGTH, "DISTANCE", distance_factor)
        fixed_cost += _weighted(file, _TOLL, "TOLL", toll_factor)
        count = file.count("NUMBER OF ZONES")
        first_through = file.count("FIRST THRU NODE", default=1)
    ends = table[:, :2].astype(np.int64)
    nodes = np.union1d(ends, np.array(closed, dtype=np.int64))
    with opened(paths.trips) as file:
        zones, demand = _demand(file, count, nodes)
    flows = None
    if paths.flow.exists():
        with opened(paths.flow) as file:
            flows = _flows(file, ends, closed)

    numbers = np.concatenate([zones, np.setdiff1d(ends, zones)])
    barred = int((numbers < first_through).sum())
    if (numbers[:barred] >= first_through).any():
        raise ValueError(
            f"{paths.net}: <FIRST THRU NODE> closes some junctions, and leaves some "
            "zones open. Give the zones the lowest numbers, or remove that line."
        )
    order = numbers.argsort()
    links = order[np.searchsorted(numbers[order], ends)]
    capacity, _, time, b, power = table[:, 2:].T
    return Network(
        paths.name,
        links,
        demand,
        time,
        capacity,
        b,
        power,
        barred,
        flows,
        fixed_cost,
        numbers,
    )


def _node(cell: str, line: int, role: str) -> int:
    value = number(cell, line)
    # Beyond 2**53, a float cannot tell neighbouring numbers apart.
    if not value.is_integer() or not 1 <= value < 2**53:
        raise ValueError(
            f"Line {line} names {role} {cell}. Number the {role}s from 1, with whole "
            "numbers."
        )
    return int(value)


def _table(rows: list[Row], columns: str, most: int) -> np.ndarray:
    """Return the leading ``columns`` of rows that each begin with two nodes."""
    least, first = columns.count(",") + 1, rows[0]
    table = []
    for line, cells in rows:
        numbers = [number(cell, line) for cell in cells[:least]]
        if not least <= len(cells) <= most or len(cells) != len(first.cells):
            other = (
                "" if line == first.line else f", line {first.line} {len(first.cells)}"
            )
            raise ValueError(
                f"Line {line} has {len(cells)} values{other}. Give all rows the same "
                f"{least} to {most} values, beginning with: {columns}."
            )
        table.append([_node(cell, line, "node") for cell in cells[:2]] + numbers[2:])
    return np.array(table, dtype=np.float64)


def _link_table(file: File) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Return the open links and the closed ones' ends. Only open rows stay in file."""
    nodes, listed = file.count("NUMBER OF NODES"), len(file.rows)
    closed = _remove_closed_links(file)
    _mend_links_without_length(file.rows)
    table = _table(file.rows, _NET_COLUMNS, _MOST_NET_COLUMNS)
    if listed != (stated := file.count("NUMBER OF LINKS")):
        raise ValueError(
            f"It lists {listed} links, but <NUMBER OF LINKS> is {stated}. Check "
            "that it is complete, or correct that line."
        )
    if (found := len(np.unique(table[:, :2]))) > nodes:
        line = file.rows[table[:, :2].max(1).argmax()].line
        raise ValueError(
            f"Its links join {found} nodes, but <NUMBER OF NODES> is {nodes}. Look for "
            f"a mistyped node, as in line {line}, or correct that count."
        )
    for row, capacity in zip(file.rows, table[:, _CAPACITY], strict=True):
        if not capacity:
            raise ValueError(f"Line {row.line} has capacity 0. Remove a closed link.")
    return table, closed


def _remove_closed_links(file: File) -> list[tuple[int, int]]:
    """Leave out links with neither capacity nor time: one-way streets' other lanes."""
    width = max(len(row.cells) for row in file.rows)
    closed = {
        line: (_node(cells[0], line, "node"), _node(cells[1], line, "node"))
        for line, cells in file.rows
        if len(cells) > _TIME
        and not number(cells[_CAPACITY], line)
        and (len(cells) == width - 1 or not number(cells[_TIME], line))
    }
    if len(closed) == len(file.rows):
        raise ValueError("All its links have capacity 0. Check the columns' order.")
    if closed:
        warnings.warn(
            f"{len(closed)} links, the first in line {min(closed)}, have neither "
            "capacity nor time. They are taken as closed, and left out.",
            stacklevel=4,
        )
    file.rows = [row for row in file.rows if row.line not in closed]
    return list(closed.values())


def _mend_links_without_length(rows: list[Row]) -> None:
    """Give no time to links of length 0 whose time is a division by that length."""
    lines = []
    for line, cells in rows:
        is_endless = len(cells) > _TIME and cells[_TIME].lower() == "inf"
        if is_endless and not number(cells[_LENGTH], line):
            cells[_TIME] = "0"
            lines.append(line)
    if lines:
        warnings.warn(
            f"{len(lines)} links, the first in line {lines[0]}, have length 0 and an "
            "infinite time. They are taken to cost no time.",
            stacklevel=4,
        )


def _weighted(file: File, column: int, name: str, factor: float | None) -> np.ndarray:
    """Return a column of the links, times the given factor or else the file's."""
    factor = file.value(f"{name} FACTOR") if factor is None else factor
    if not factor:
        return np.zeros(len(file.rows))
    if not 0 < factor < math.inf:
        raise ValueError(f"The {name.lower()} factor is {factor}. Pass 0 or more.")
    if len(file.rows[0].cells) <= column:
        raise ValueError(
            f"It has no column {column + 1} for the <{name} FACTOR> to weigh. Add the "
            "column, or set the factor to 0."
        )
    return np.array([factor * number(cells[column], line) for line, cells in file.rows])


def _trips(
    file: File, zones: Container[int], rule: str
) -> dict[tuple[int, int], float]:
    """Return the trips by the numbers of their origin and their destination."""

    def zone(cell: str, line: int) -> int:
        if (found := _node(cell, line, "zone")) not in zones:
            raise ValueError(f"Line {line} names zone {cell}. {rule}")
        return found

    trips: dict[tuple[int, int], float] = {}
    origin = None
    for line, cells in file.rows:
        if cells[0].lower() == "origin" and len(cells) > 1:
            origin, cells = zone(cells[1], line), cells[2:]
        if origin is None or len(cells) % 2:
            raise ValueError(
                f"Line {line} is out of form. Write 'Origin 1', and below it pairs of "
                "destination and trips, as in '2 : 100.0;'."
            )
        for cell, amount in zip(cells[::2], cells[1::2], strict=True):
            if (pair := (origin, zone(cell, line))) in trips:
                raise ValueError(
                    f"Line {line} gives the trips from {origin} to {pair[1]} again. "
                    "Keep one of the two."
                )
            trips[pair] = number(amount, line)
    return trips


def _demand(file: File, count: int, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the zones' numbers, and the trips between them.

    The zones are 1 to ``count``. Where the ``nodes`` have gaps, they may be any nodes.
    """
    stated, has_gaps = file.count("NUMBER OF ZONES", count), nodes[-1] > len(nodes)
    if stated > count or (stated < count and not has_gaps):
        raise ValueError(
            f"It has {stated} zones, and the network {count}. Use files of one network."
        )
    usual, rule = range(1, stated + 1), f"Number the zones from 1 to {stated}"
    if has_gaps:
        trips = _trips(file, {*usual, *nodes.tolist()}, f"{rule}, or as the nodes.")
    else:
        trips = _trips(file, usual, f"{rule}.")
    pairs = np.array(list(trips), dtype=np.int64).reshape(-1, 2)
    zones = np.unique(pairs) if (pairs > stated).any() else np.array(usual)
    if len(zones) > stated:
        raise ValueError(
            f"It names {len(zones)} zones, but <NUMBER OF ZONES> is {stated}. Look for "
            "a mistyped zone, or correct that line."
        )
    demand = np.zeros((len(zones), len(zones)))
    demand[tuple(np.searchsorted(zones, pairs).T)] = list(trips.values())
    total = file.value("TOTAL OD FLOW")
    # The stated total may be rounded.
    if total is not None and abs(demand.sum() - total) > max(1e-5 * total, 0.5):
        raise ValueError(
            f"Its trips add up to {demand.sum():g}, but <TOTAL OD FLOW> is {total:g}. "
            "Check that it is complete, or remove that line."
        )
    return zones, demand


def _flows(file: File, links: np.ndarray, closed: list[tuple[int, int]]) -> np.ndarray:
    table = _table(file.rows, "from, to, flow", 4)
    listed = defaultdict(list)  # Parallel links are matched in their order.
    for tail, head, flow in table:
        listed[tail, head].append(flow)
    flows = []
    for tail, head in links:
        if not listed[tail, head]:
            raise ValueError(
                f"It has no flow for the link from {tail} to {head}. Use the flows of "
                "this network, or remove the file."
            )
        flows.append(listed[tail, head].pop(0))
    if any(rest and ends not in closed for ends, rest in listed.items()):
        raise ValueError(
            f"It lists {len(table)} links, and the network {len(links)}. Use the flows "
            "of this network, or remove the file."
        )
    return np.array(flows)
