"""Finds where a Jacobian is nonzero, by refining blocks of its lines.

The sum of a block's lines, with random weights, shows the places at which the block
has entries. Each round splits the blocks, and blocks that have no place in common are
probed together. So a band costs products in proportion to the logarithm of its length.
"""

import math

import numpy as np
import torch
from scipy.sparse import csr_array

from torchgnep.structure.colouring import Indices, Sweep, colour
from torchgnep.structure.graph import LiftedJacobian

# Four parts need as few products as two, and half as many rounds.
_PARTS = 4
# A place that meets this many blocks, and _PARTS times as many as is usual, keeps them
# from being probed together. It is left to products in the other direction.
_CROWDED = 3 * _PARTS
# Past these, a search costs more than the matrix-free solve that it would spare.
_MAX_PRODUCTS = 1024
_MAX_ENTRIES = 2**23


class _TooDear(Exception):
    """The search would exceed its budget."""


class Search:
    """One search for the entries that are nonzero in any sample.

    Attributes:
        products: The number of products used.
    """

    def __init__(
        self,
        graph: LiftedJacobian,
        has_forward: bool,
        seed: int,
        most: float = math.inf,
    ) -> None:
        self._graph = graph
        self._has_forward = has_forward
        self._random = np.random.default_rng(seed)
        side = min(graph.shape) if has_forward else graph.shape[0]
        self._budget = min(2 * side, _MAX_PRODUCTS, most)
        self.products = 0

    def run(self) -> csr_array | None:
        """Return the pattern, or None if it is too dear to find."""
        shape, lifted = self._graph.shape, self._graph.lifted
        transposed = shape[0] <= shape[1] or not self._has_forward
        height, width = shape if transposed else shape[::-1]
        groups = np.split(np.arange(height), [height - lifted] if lifted else [])
        # The places of lifted sums are known to be crowded.
        tried = np.arange(width - lifted if self._has_forward else width)
        try:
            found, crowded = self._refine(transposed, groups, tried, self._has_forward)
            left = np.r_[crowded, len(tried) : width]
            if len(left):
                rest, _ = self._refine(not transposed, [left], np.arange(height), False)
                found = np.c_[found, rest[::-1]]
        except _TooDear:
            return None
        rows, columns = found if transposed else found[::-1]
        return csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)

    def _refine(
        self, transposed: bool, groups: list[Indices], places: Indices, may_leave: bool
    ) -> tuple[Indices, Indices]:
        """Return the lines and places of entries, (2, k), and the places left out."""
        lines, sizes = np.concatenate(groups), np.array([len(g) for g in groups])
        # For each line, its block's first position and size. The former names a block.
        firsts = sizes.cumsum() - sizes
        first, size = firsts.repeat(sizes), sizes.repeat(sizes)
        blocks, places = firsts.repeat(len(places)), np.tile(places, len(groups))
        found, left = [np.zeros((2, 0), np.int64)], np.zeros(0, np.int64)
        while len(blocks):
            self._afford(np.bincount(places).max(), size[blocks], len(blocks))
            colours = colour(blocks, places, len(lines))[first]
            step = -(-size // _PARTS)
            part = (np.arange(len(lines)) - first) // step
            offsets = step[blocks, None] * np.arange(_PARTS)
            pairs, which = np.nonzero(offsets < size[blocks, None])
            blocks, places = blocks[pairs] + offsets[pairs, which], places[pairs]
            first, size = first + part * step, np.minimum(step, size - part * step)

            colours = np.where(colours < 0, -1, colours * _PARTS + part)
            is_open = self._probe(transposed, lines, colours, (lines[blocks], places))
            is_entry = is_open & (size[blocks] == 1)
            found.append(np.stack([lines[blocks[is_entry]], places[is_entry]]))
            is_open &= ~is_entry
            if may_leave and is_open.any():
                counts = np.bincount(places[is_open], minlength=places.max() + 1)
                usual = np.median(counts[counts > 0])
                is_crowded = counts > max(_CROWDED, _PARTS * usual)
                left = np.r_[left, np.flatnonzero(is_crowded)]
                is_open &= ~is_crowded[places]
            blocks, places = blocks[is_open], places[is_open]
        return np.concatenate(found, 1), np.sort(left)

    def _afford(self, colours: int, sizes: Indices, entries: int) -> None:
        """Give up as soon as the rounds to come are seen to cost too much."""
        rounds = math.log(sizes.min(), _PARTS)
        expected = self.products + colours * _PARTS * rounds
        if expected > self._budget or entries > _MAX_ENTRIES:
            raise _TooDear

    def _probe(
        self,
        transposed: bool,
        lines: Indices,
        colours: Indices,
        entries: tuple[Indices, Indices],
    ) -> np.ndarray:
        """Tell at which ``entries`` the sum of the lines of that colour is nonzero."""
        graph = self._graph
        every = np.full(graph.shape[0 if transposed else 1], -1)
        is_used = colours >= 0
        every[lines[is_used]] = np.unique(colours[is_used], return_inverse=True)[1]
        sweep = Sweep.of(transposed, every, entries, graph.template.device)
        self.products += sweep.count
        weights = torch.from_numpy(self._random.uniform(1, 2, len(every)))
        return sweep.detect(graph, weights.to(graph.template))
