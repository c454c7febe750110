import pytest

import torchgnep as tg
from tests.small_games import game_g, quadratic_g


@pytest.fixture
def without_kernel(monkeypatch):
    """Leaves all the work to torch, as on a GPU."""
    monkeypatch.setenv("TORCHGNEP_KERNEL", "0")


@pytest.fixture(params=["auto", "dense", "krylov"])
def path(request):
    """Runs a test by default, with torch's dense factors, and matrix-free."""
    if request.param == "dense":
        request.getfixturevalue("without_kernel")
    return request.param


@pytest.fixture
def solve(path):
    """``solve(game, start=None, **options)`` with AMPAL, on each path."""

    def solve(game, start=None, **options):
        return tg.AMPAL(linear_solver=path, **options)(game, start)

    return solve


@pytest.fixture(params=[game_g, quadratic_g], ids=["callbacks", "matrices"])
def g(request):
    """Builds the game G, in each of the two ways to state it."""
    return request.param


@pytest.fixture
def on_both_paths(monkeypatch):
    def run(job):
        compiled = job()
        with monkeypatch.context() as patch:
            patch.setenv("TORCHGNEP_KERNEL", "0")
            return compiled, job()

    return run
