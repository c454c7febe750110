import torch

import torchgnep as tg
from tests.small_games import close
from torchgnep.jacobian import hubs

F64 = torch.float64


def test_a_large_game_is_preconditioned_by_its_small_player(monkeypatch):
    generator = torch.Generator().manual_seed(0)
    basis = torch.linalg.qr(torch.randn(60, 60, generator=generator, dtype=F64)).Q
    H = basis * torch.logspace(-3, 0, 60, dtype=F64) @ basis.T
    c = torch.randn(60, generator=generator, dtype=F64)

    def hub(x):
        return x["hub"] @ (H @ x["hub"] / 2 - c + 1e-4 * x.total("crowd")[0] / 20)

    def member(x):
        return (x["crowd"] - x["hub"]).square().sum(-1)

    players = {"hub": tg.Player(60, hub), "crowd": tg.Population(20, 60, member)}
    solution = tg.AMPAL(linear_solver="krylov")(tg.Game(players))

    close(solution["hub"], torch.linalg.solve(H + 1e-4 * torch.eye(60), c), atol=1e-4)
    monkeypatch.setattr(hubs, "hub_blocks", lambda *_: [])
    plain = tg.AMPAL(linear_solver="krylov")(tg.Game(players))
    assert 2 * solution.stats.jacobian_products < plain.stats.jacobian_products
