"""Many entries of a Jacobian from one product (Curtis, Powell and Reid, 1974).

A product adds up some *lines* of the matrix: rows if it is transposed, else columns.
An entry's *place* is its index along its line. Lines that have no place in common may
share a colour, and their sum then shows each of their entries.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor

from torchgnep.linalg.matrices import take
from torchgnep.structure.graph import LiftedJacobian

Indices = NDArray[np.int64]

# The bound that ranks the splits into rows and columns is nearly always attained.
_SPLITS_TRIED = 3


def colour(lines: Indices, places: Indices, count: int) -> Indices:
    """Colour ``count`` lines greedily, given their entries. Empty lines get -1."""
    colours = np.full(count, -1)
    colours[lines] = 0
    conflicts = _distinct_conflicts(lines, places, count)
    starts, crossed = conflicts.indptr.tolist(), conflicts.indices.tolist()
    busy = np.flatnonzero(np.diff(conflicts.indptr))
    taken = [0] * conflicts.shape[1]  # At each place, one bit for each colour.
    chosen = []
    for line in busy.tolist():
        own, forbidden = crossed[starts[line] : starts[line + 1]], 0
        for place in own:
            forbidden |= taken[place]
        lowest_free = ~forbidden & (forbidden + 1)
        for place in own:
            taken[place] |= lowest_free
        chosen.append(lowest_free.bit_length() - 1)
    colours[busy] = chosen
    return colours


def _distinct_conflicts(lines: Indices, places: Indices, count: int) -> csr_array:
    """Keep the places where lines meet, and just one of those where the same do."""
    lengths = np.bincount(places)
    tags = np.random.default_rng(0).integers(2**63, size=count)
    hashes = np.zeros(len(lengths), np.int64)
    np.add.at(hashes, places, tags[lines])
    shared = np.flatnonzero(lengths > 1)
    is_kept = np.zeros(len(lengths), bool)
    is_kept[shared[np.unique(hashes[shared], return_index=True)[1]]] = True
    kept = is_kept[places]
    entries = (np.ones(kept.sum(), bool), (lines[kept], places[kept]))
    return csr_array(entries, shape=(count, len(lengths)))


@dataclass(frozen=True, eq=False)
class Sweep:
    """One product for each colour, and the entries to read from them.

    Attributes:
        transposed: Whether the lines are rows.
        colours: The colour of each line, or -1.
        order: Sorts the entries, as they were given, by colour.
        entries: (2, k), the colour and the place of each entry, in that order.
        starts: Where each colour's entries start, and then k.
    """

    transposed: bool
    colours: Tensor
    order: Indices
    entries: Tensor
    starts: list[int]

    @classmethod
    def of(
        cls,
        transposed: bool,
        colours: Indices,
        entries: tuple[Indices, Indices],
        device: torch.device,
    ) -> "Sweep":
        """Return the sweep that reads the ``entries``, as lines and places."""
        own, places = colours[entries[0]], entries[1]
        # NumPy sorts small integers in linear time.
        order = np.argsort(own.astype(np.min_scalar_type(colours.max())), kind="stable")
        return cls(
            transposed,
            torch.as_tensor(colours, device=device),
            order,
            torch.as_tensor(np.stack([own[order], places[order]]), device=device),
            [0, *np.bincount(own).cumsum().tolist()],
        )

    @property
    def count(self) -> int:
        """The number of products."""
        return len(self.starts) - 1

    def read(self, graph: LiftedJacobian) -> list[Tensor]:
        """Return the entries, in parts of shape (B, *)."""
        return [
            take(sums.transpose(0, 1).flatten(1), index)
            for sums, index in self._products(graph, graph.template.new_ones(()))
        ]

    def detect(self, graph: LiftedJacobian, weights: Tensor) -> NDArray[np.bool_]:
        """Tell which entries, as they were given, are nonzero in some sample.

        The lines' random ``weights`` keep entries from cancelling.
        """
        seen = [
            sums.nan_to_num(0, 0, 0).abs_().amax(1).flatten()[index] > 0
            for sums, index in self._products(graph, weights)
        ]
        is_nonzero = np.empty(len(self.order), bool)
        is_nonzero[self.order] = torch.cat(seen).cpu().numpy()
        return is_nonzero

    def _products(
        self, graph: LiftedJacobian, weights: Tensor
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield (colours, B, places) sums, and their entries' indices in a sample."""
        for first, last in pairwise([*range(0, self.count, graph.chunk), self.count]):
            wanted = torch.arange(first, last, device=self.colours.device)
            seeds = (wanted[:, None] == self.colours) * weights
            sums = graph.products(seeds, self.transposed)
            own, places = self.entries[:, self.starts[first] : self.starts[last]]
            yield sums, torch.add(places, own - first, alpha=sums.shape[-1])


def split_and_colour(
    rows: Indices, columns: Indices, shape: tuple[int, int], has_forward: bool
) -> tuple[NDArray[np.bool_], Indices, Indices]:
    """Share the entries between transposed and forward products, to need few in all.

    A column of length k forces k colours on the rows, so the longest are read forward.

    Returns:
        Which entries are read forward, the rows' colours and the columns' colours.
    """
    lengths = np.bincount(columns)[columns]
    classes = np.frexp(lengths)[1]  # Lengths within a factor of two go together.
    limits = [classes.max(initial=0)]
    if has_forward:
        limits = [*np.unique(classes)[::-1], 0]

    def least_products(limit: int) -> int:
        forward = classes > limit
        across = np.bincount(rows[forward]).max(initial=0)
        # Forward products need one pass more, which builds their graph.
        return int(lengths[~forward].max(initial=0) + across + forward.any())

    best, fewest = None, np.inf
    for bound, limit in sorted((least_products(k), k) for k in limits)[:_SPLITS_TRIED]:
        if bound >= fewest:
            break
        forward = classes > limit
        of_rows = colour(rows[~forward], columns[~forward], shape[0])
        of_columns = colour(columns[forward], rows[forward], shape[1])
        products = of_rows.max() + of_columns.max() + 2 + forward.any()
        if products < fewest:
            best, fewest = (forward, of_rows, of_columns), products
    assert best is not None
    return best
