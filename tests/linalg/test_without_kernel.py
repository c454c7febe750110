import sys
import warnings

import pytest
import torch

import torchgnep as tg
from tests.small_games import close
from torchgnep.kernel import library


@pytest.fixture
def unbuilt(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchgnep.kernel._native", None)
    monkeypatch.delenv(library.SWITCH, raising=False)
    library.native.cache_clear()
    yield
    library.native.cache_clear()


def warnings_of_two_solves():
    game = tg.QuadraticGame(torch.eye(2).double(), [-3, 0.5], [1, 1], tg.Box(-1, 1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            close(tg.AMPAL()(game).x, [1, -0.5])
    return [str(warning.message) for warning in caught]


def test_a_missing_kernel_is_told_once(unbuilt):
    (message,) = warnings_of_two_solves()
    assert "C++ compiler" in message


def test_the_switch_silences_it(unbuilt, monkeypatch):
    monkeypatch.setenv(library.SWITCH, "0")
    assert not warnings_of_two_solves()
