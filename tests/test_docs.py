"""Runs the manual's own code, and follows its links, so that neither can go stale."""

import math
import re

import pytest

from docs.manual import ROOT, run_page

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CODE = re.compile(r"```.*?```|`[^`\n]*`", re.DOTALL)
RELATIVE_LINK = re.compile(r"\]\((?![a-z]+:)([^)#\s]+)")
LINKED_FIGURE = re.compile(r"\[(\d[^]]*)\]\((docs/\w+\.md)")
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")
# The pages leave out autograd's notes.
AUTOGRAD = re.compile(r",\s*grad_fn=<\w+>")


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def agree(shown, printed):
    """Words must be equal, and numbers equal to the four decimals that torch prints."""
    ours, theirs = (
        ["".join(part.split()) for part in NUMBER.split(AUTOGRAD.sub("", text))]
        for text in (shown, printed)
    )
    return ours[::2] == theirs[::2] and all(
        math.isclose(float(a), float(b), rel_tol=1e-3, abs_tol=2e-4)
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


@each([page for page in PAGES if "```python" in page.read_text("utf-8")])
def test_the_python_blocks_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, _ = run_page(page)

    text = page.read_text("utf-8")
    assert len(blocks) == text.count("```python"), "a block's fences are malformed"
    shown = [block for block in blocks if block.shown]
    assert len(shown) == text.count("```output"), "an output follows no Python block"
    assert [block for block in blocks if not agree(block.shown, block.printed)] == []


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("tensor([1., 0.])", "tensor([ 1.0001, -3e-08],\n grad_fn=<Sum0>)\n", True),
        ("2.4", "2434.0", False),
        ("0.5", "-0.5", False),
        ("0.5", "nan", False),
        ("1 2", "12", False),
        ("1 2", "1 2 3", False),
        ("SOLVED", "SADDLE", False),
        ("", "0.5", False),
    ],
)
def test_outputs_agree_only_up_to_rounding(shown, printed, expected):
    assert agree(shown, printed) == expected


@each(PAGES)
def test_relative_links_lead_to_files(page):
    targets = RELATIVE_LINK.findall(CODE.sub("", page.read_text("utf-8")))
    assert [path for path in targets if not (page.parent / path).exists()] == []


def test_each_figure_in_the_readme_is_in_a_table_of_the_page_that_it_links_to():
    figures = LINKED_FIGURE.findall((ROOT / "README.md").read_text("utf-8"))
    assert figures
    for figure, page in figures:
        cell = rf"^\|.*[ (]{re.escape(figure)}[ x)]"
        assert re.search(cell, (ROOT / page).read_text("utf-8"), re.MULTILINE), figure
