"""Interrupts work that may be thrown away, between two of its long operations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IS_LATE: ContextVar[Callable[[], bool] | None] = ContextVar("is_late", default=None)


class OutOfTime(BaseException):
    """The time is up. No callback may catch this."""


@contextmanager
def interrupted(is_late: Callable[[], bool]) -> Iterator[None]:
    """Return a context that is left, without an error, once it ``is_late``."""
    token = _IS_LATE.set(is_late)
    try:
        yield
    except OutOfTime:
        pass
    finally:
        _IS_LATE.reset(token)


def check_deadline() -> None:
    """Leave the innermost ``interrupted`` context, if its time is up."""
    if (is_late := _IS_LATE.get()) and is_late():
        raise OutOfTime
