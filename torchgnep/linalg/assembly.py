"""Square sums of blocks, dense or sparse as their entries suggest."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.linalg.batched import join_data
from torchgnep.linalg.matrices import DenseMatrix, Matrix, Pattern, SparseMatrix, take
from torchgnep.pytorch.deadline import check_deadline

# Up to this many entries, a matrix is too small for its zeros to matter.
_TINY = 48**2
# A sparse product is faster than a dense one below about this share of nonzeros.
_SPARSE_PRODUCT = 1 / 6
# A sum of blocks with a greater share of entries leaves little to elimination.
_SPARSE_SUM = 1 / 3


def compact(matrix: DenseMatrix) -> Matrix:
    """Return the matrix in sparse form if that pays. NaN counts as nonzero."""
    values, (height, width) = matrix.values, matrix.shape
    most = _SPARSE_PRODUCT * height * width
    if height * width <= _TINY or values[0].count_nonzero() > most:
        return matrix
    seen = values.detach()
    is_used = (
        seen[0] != 0 if len(seen) == 1 else (seen.amax(0) != 0) | (seen.amin(0) != 0)
    )
    rows, columns = is_used.nonzero().T.contiguous()
    if len(rows) > most:
        return matrix
    if values.is_contiguous():
        values = take(values.flatten(1), torch.add(columns, rows, alpha=width))
    else:
        values = values[:, rows, columns]
    return SparseMatrix(Pattern(rows, columns, matrix.shape), values)


@dataclass
class Block:
    """A part of a square matrix: ``sign`` times ``matrix``, or its transpose.

    Attributes:
        matrix: The values.
        rows: The place of the first row, or of each row, after any transposing.
        columns: The same for the columns.
        transposed: Whether the transpose is meant.
        sign: A factor on the values.
    """

    matrix: Matrix
    rows: int | Tensor
    columns: int | Tensor
    transposed: bool = False
    sign: float = 1.0


class Assembler:
    """Adds up blocks, and keeps its index work for as long as they lie the same way."""

    def __init__(self) -> None:
        self._layout: list[object] = []
        self._pattern: Pattern | None = None
        self._places: dict[int, Tensor] = {}

    def __call__(self, blocks: Sequence[Block], size: int) -> Matrix:
        """Return the sum of the blocks, (B or 1, size, size)."""
        layout = [size, *(part for block in blocks for part in _layout(block))]
        if len(layout) != len(self._layout) or not all(
            map(_same, layout, self._layout)
        ):
            self._layout, self._pattern, self._places = [], None, {}
            entries = sum(block.matrix.values.shape[1:].numel() for block in blocks)
            if size**2 > _TINY and entries < _SPARSE_SUM * size**2:
                rows, columns = zip(*map(_entries, blocks), strict=True)
                self._pattern = Pattern(
                    torch.cat(rows), torch.cat(columns), (size, size)
                )
            self._layout = layout
        if self._pattern is None:
            return self._dense(blocks, size)
        return SparseMatrix(self._pattern, join_data(list(map(_values, blocks)), 1))

    def _dense(self, blocks: Sequence[Block], size: int) -> DenseMatrix:
        batch = max(len(block.matrix.values) for block in blocks)
        total = blocks[0].matrix.values.new_zeros(batch, size, size)
        for number, block in enumerate(blocks):
            top, left, values = block.rows, block.columns, block.matrix.values
            if values.dim() == 3 and isinstance(top, int) and isinstance(left, int):
                values = values.mT if block.transposed else values
                window = total.narrow(1, top, values.shape[1])
                window.narrow(2, left, values.shape[2]).add_(values, alpha=block.sign)
                continue
            if number not in self._places:
                rows, columns = _entries(block)
                self._places[number] = torch.add(columns, rows, alpha=size)
            places = self._places[number].expand(batch, -1)
            total.flatten(1).scatter_add_(1, places, _values(block).expand(batch, -1))
        return DenseMatrix(total)


def _layout(block: Block) -> tuple[object, ...]:
    matrix = block.matrix
    form = matrix.pattern if isinstance(matrix, SparseMatrix) else matrix.shape
    return form, block.rows, block.columns, block.transposed


def _same(new: object, old: object) -> bool:
    if isinstance(new, Tensor) and isinstance(old, Tensor):
        return new is old or new.equal(old)
    return type(new) is type(old) and new == old


def _values(block: Block) -> Tensor:
    values = block.matrix.values.flatten(1)
    return values if block.sign == 1 else values * block.sign


def _entries(block: Block) -> tuple[Tensor, Tensor]:
    """Return the row and the column in the sum of each of the block's values."""
    check_deadline()
    matrix = block.matrix
    if isinstance(matrix, SparseMatrix):
        rows, columns = matrix.pattern.rows, matrix.pattern.columns
    else:
        axes = [torch.arange(n, device=matrix.values.device) for n in matrix.shape]
        rows, columns = (v.flatten() for v in torch.meshgrid(axes, indexing="ij"))
    if block.transposed:
        rows, columns = columns, rows
    return _placed(rows, block.rows), _placed(columns, block.columns)


def _placed(index: Tensor, places: int | Tensor) -> Tensor:
    return index + places if isinstance(places, int) else places[index]
