"""Where named tensors lie in one flat vector."""

import math
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

Name = str | int


def key(name: Name) -> str:
    """Return the name as text: a ``QuadraticGame`` numbers its players."""
    return name if isinstance(name, str) else str(name)


def listed(names: Iterable[str]) -> str:
    """Return the first few names, for a message."""
    shown = [repr(name) for name in names]
    return ", ".join(shown[:8]) + (", ..." if len(shown) > 8 else "")


class Parts(dict[str, Tensor]):
    """Named views of ``whole``, (B, size), at these ``slices``; unless one was set."""

    whole: Tensor | None = None
    slices: dict[str, slice]

    def __setitem__(self, name: str, value: Tensor) -> None:
        self.whole = None
        super().__setitem__(name, value)


class Layout:
    """Named tensors of shape ``(*batch_shape, *shapes[name])``, laid end to end.

    The flat form has shape (B, size), with the batch dimensions merged into one.
    """

    def __init__(
        self, batch_shape: tuple[int, ...], shapes: Mapping[str, tuple[int, ...]]
    ) -> None:
        self.batch_shape = batch_shape
        self.batch = math.prod(batch_shape)
        self.shapes = dict(shapes)
        self.sizes = {name: math.prod(shape) for name, shape in shapes.items()}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, size in self.sizes.items():
            self.slices[name] = slice(self.size, self.size + size)
            self.size += size

    def full_shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of one tensor, batch included."""
        return self.batch_shape + self.shapes[name]

    def split(self, flat: Tensor) -> "Parts":
        """Return the named views of ``flat``."""
        sizes = list(self.sizes.values())
        parts = (flat,) if len(sizes) == 1 else flat.split(sizes, dim=-1)
        named = Parts(
            (name, part.reshape(self.full_shape(name)))
            for name, part in zip(self.shapes, parts, strict=False)
        )
        named.whole, named.slices = flat, self.slices
        return named

    def join(self, parts: Mapping[str, Tensor]) -> Tensor:
        """Return the flat form of named tensors."""
        return concatenate(
            [parts[name].reshape(self.batch, size) for name, size in self.sizes.items()]
        )


def concatenate(parts: list[Tensor]) -> Tensor:
    """Join along the last axis, without copying a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)
