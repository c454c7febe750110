"""Runs the code of a page of the manual, for its tests and its pictures."""

import contextlib
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```output\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)


@dataclass(frozen=True)
class Block:
    """A Python block's first line, what the page shows below it, and what it prints."""

    line: int
    shown: str
    printed: str


def run_page(page: Path) -> tuple[list[Block], dict[str, Any]]:
    """Run the page's Python blocks in order. Return them, and the names they define."""
    text = page.read_text("utf-8")
    blocks, names = [], {"__name__": "__main__"}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for match in _BLOCK.finditer(text):
            # Blank lines make a traceback point to the page's own line.
            before = text.count("\n", 0, match.start("code"))
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile("\n" * before + match["code"], page, "exec"), names)
            blocks.append(Block(before + 1, match["shown"] or "", printed.getvalue()))
    return blocks, names
