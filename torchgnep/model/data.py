"""Numbers, lists, arrays and tensors as a game's data."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

Data = Tensor | np.ndarray | float | Sequence[Any]


# How each derived tensor was made. Not on the tensor, with which it would be saved.
_RECIPES = WeakIdKeyDictionary()


def as_data(value: Data, role: str) -> Data:
    """Check that ``value`` is real data, and leave its dtype open until it is used."""
    if isinstance(value, Tensor) and not value.is_complex():
        return value
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, list | tuple) and any(True for _ in _tensors_in(value)):
        return derived(_stacked, _as_tuples(value), role)
    if scipy.sparse.issparse(value):
        return from_scipy(value, role)
    if isinstance(value, Tensor):
        is_real = not value.is_complex()
    else:
        try:
            is_real = np.asarray(value).dtype.kind in "biuf"
        except ValueError:
            is_real = False
    if not is_real:
        raise TypeError(
            f"{role} must be real and rectangular, but is this "
            f"{type(value).__name__}: {value!r:.60}. Pass a number, a list, a NumPy "
            "array or a tensor."
        )
    # A copy, because torch cannot wrap read-only, reversed or big-endian arrays.
    if isinstance(value, np.ndarray):
        return value.astype(value.dtype.newbyteorder("="), order="C")
    return value


def _tensors_in(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from _tensors_in(entry)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) else value


def _stacked(value: Sequence[Any], role: str) -> Data:
    """Join nested lists in the dtype and on the device of the tensors among them.

    ``torch.as_tensor`` would silently cut those tensors off from autograd.
    """
    tensors = list(_tensors_in(value))
    floating = [t.dtype for t in tensors if t.is_floating_point()]
    dtype = reduce(torch.promote_types, floating or [torch.float64], torch.float32)
    # As in torch itself, a tensor on the CPU gives way to one on any other device.
    device = max((t.device for t in tensors), key=lambda where: where.type != "cpu")

    def join(entry: Any) -> Tensor:
        if not isinstance(entry, list | tuple) or not entry:
            return torch.as_tensor(as_data(entry, role), dtype=dtype, device=device)
        parts = [join(part) for part in entry]
        if len(shapes := {tuple(part.shape) for part in parts}) > 1:
            raise TypeError(
                f"{role} must be rectangular, but lists entries of the shapes "
                f"{sorted(shapes)}. Give them one shape."
            )
        return torch.stack(parts)

    # Without a floating tensor there is no graph to keep, and the dtype stays open.
    return join(value) if floating else join(value).tolist()


def from_scipy(matrix: Any, role: str, other: Tensor | None = None) -> Tensor:
    """Return a copy of a SciPy sparse matrix or array as a sparse tensor.

    It has the dtype and device of ``other``, if that is given.
    """
    entries = matrix.tocoo()
    values = np.asarray(as_data(entries.data, role))
    indices = (
        entries.coords if hasattr(entries, "coords") else (entries.row, entries.col)
    )
    data = torch.from_numpy(values) if other is None else like(values, other)
    tensor = torch.sparse_coo_tensor(
        torch.as_tensor(np.array(indices, dtype=np.int64), device=data.device),
        data,
        entries.shape,
        device=data.device,
        check_invariants=False,
    ).coalesce()
    vars(tensor)["_array_dtype"] = values.dtype
    return tensor


def array_dtype(value: Data) -> np.dtype[Any] | None:
    """Return the dtype of data that came from NumPy or SciPy, and else None.

    Such data follows a game's tensors, in dtype and device, and does not lead them.
    """
    own = value.dtype if isinstance(value, np.ndarray) else None
    return getattr(value, "_array_dtype", own)


def zeroed(value: Data, mask: Tensor) -> Tensor:
    """Return ``value`` where ``mask`` is true, else 0, with no new say in the dtype."""
    dtype = array_dtype(value)
    if not isinstance(value, Tensor):
        dtype = dtype or np.dtype(np.float32)
        value = torch.as_tensor(np.asarray(value), dtype=torch.float64, device="cpu")
    result = value.where(mask.to(value.device), 0)
    if dtype is not None:
        vars(result)["_array_dtype"] = dtype
    return result


def derived(make: Callable[..., Data], *sources: Any) -> Data:
    """Return ``make(*sources)``, as a copy that ``current`` can bring up to date."""
    result = make(*map(current, sources))
    if isinstance(result, Tensor) and not any(result is given for given in sources):
        _RECIPES[result] = make, sources
    return result


def is_derived(value: Any) -> bool:
    """Tell whether ``value`` was ``derived`` from tensors that may have changed."""
    return isinstance(value, Tensor) and any_derived([value])


def any_derived(values: Iterable[Any]) -> bool:
    """Tell whether any of ``values`` is. In most programs, no tensor is at all."""
    # The compiler cannot look into the table, and never compiles a solve.
    if torch.compiler.is_compiling() or not _RECIPES:
        return False
    return any(isinstance(value, Tensor) and value in _RECIPES for value in values)


def current(value: Any) -> Any:
    """Return ``value``, or if it ``is_derived``, the same made from today's sources."""
    if not is_derived(value):
        return value
    make, sources = _RECIPES[value]
    return make(*map(current, sources))


def like(value: Data, other: Tensor) -> Tensor:
    """Return ``value`` with the dtype and device of ``other``, keeping its graph."""
    if isinstance(value, Tensor) and value.is_inference():
        value = value.clone()  # Autograd cannot record an inference tensor.
    return torch.as_tensor(value, dtype=other.dtype, device=other.device)


def exact(value: Data) -> Tensor:
    """Return ``value`` as a detached tensor without rounding it, for checks."""
    if isinstance(value, Tensor):
        return value.detach()
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def shape_of(value: Data) -> tuple[int, ...]:
    """Return the shape of any kind of data."""
    if isinstance(value, Tensor):
        return tuple(value.shape)
    return () if isinstance(value, float) else np.shape(value)


def as_shape(shape: int | Sequence[int], role: str) -> tuple[int, ...]:
    """Return an int or a sequence of ints as a tuple."""
    if type(shape) is int and shape >= 0:  # The abstract classes are slow to ask.
        return (shape,)
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not all(isinstance(size, Integral) and int(size) >= 0 for size in sizes):
        raise ValueError(
            f"{role} is {shape!r}. Pass a nonnegative int or a tuple of them; () "
            "means no dimensions."
        )
    return tuple(int(size) for size in sizes)


def fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Tell whether ``shape`` broadcasts to ``target`` without enlarging it."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(a in (1, b) for a, b in pairs)


def is_sparse(value: Data) -> bool:
    """Tell whether ``value`` is a tensor in any sparse layout."""
    return isinstance(value, Tensor) and value.layout != torch.strided


def triplets(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows, columns and (differentiable) values of a sparse matrix.

    Products written with these use index operations alone, which support second
    derivatives and vmap. The sparse kernels of torch do not.
    """
    if matrix.is_inference():
        matrix = matrix.clone()
    matrix = matrix.to_sparse_coo().coalesce()
    rows, columns = matrix.indices()
    return rows, columns, matrix.values()
