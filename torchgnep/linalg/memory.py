"""Keeps what earlier solves have worked out, for all threads."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from typing import Any


class Memory:
    """At most ``count`` findings, and fewer while they are ``too_large`` together."""

    def __init__(
        self, count: int, too_large: Callable[[Iterable[Any]], bool] | None = None
    ) -> None:
        self._findings: OrderedDict[Hashable, Any] = OrderedDict()
        self._count, self._too_large = count, too_large
        self._lock = threading.Lock()

    def look_up(self, key: Hashable) -> tuple[bool, Any]:
        """Return whether ``key`` is known, and its finding, which may be None."""
        with self._lock:
            if key not in self._findings:
                return False, None
            self._findings.move_to_end(key)
            return True, self._findings[key]

    def get(self, key: Hashable) -> Any:
        """Return the finding for ``key``, or None."""
        return self.look_up(key)[1]

    def put(self, key: Hashable, finding: Any) -> None:
        """Store a finding, and drop those least recently used if there is no room."""
        with self._lock:
            findings = self._findings
            findings[key] = finding
            findings.move_to_end(key)
            while len(findings) > self._count or (
                self._too_large is not None and self._too_large(findings.values())
            ):
                findings.popitem(last=False)
