"""The reduced system of a game with L1 balls, against a dense solve of the whole."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd.functional import jacobian

import torchgnep as tg
from torchgnep.jacobian.linearization import Linearizer
from torchgnep.linalg.krylov import Effort
from torchgnep.linalg.scaling import Scaling
from torchgnep.problem.conditions import Conditions
from torchgnep.problem.problem import Problem

F64 = torch.float64


def mixed_game(random):
    coupling = 0.2 * random(2, 17, 17)

    def cost(name):
        def own(x):
            forces = (coupling @ x.flat[..., None])[..., 0]
            return x[name].cosh().flatten(1).sum(-1) + forces.square().sum(-1)

        return own

    players = {
        "round": tg.Player(3, cost("round"), tg.Ball(1.0)),
        "sparse": tg.Player((2, 4), cost("sparse"), tg.L1Ball(1.0, random(4))),
        "boxed": tg.Player(3, cost("boxed"), tg.Box(0)),
        "mixed": tg.Player(3, cost("mixed"), tg.Simplex()),
    }
    cap = tg.Inequality(lambda x: x.flat.square().sum(-1) - 1)
    return tg.Game(players, {"cap": cap}, batch_shape=2, dtype=F64)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), is_interior=st.booleans(), transpose=st.booleans())
def test_it_agrees_with_a_dense_solve(seed, is_interior, transpose):
    generator = torch.Generator().manual_seed(seed)

    def random(*shape):
        return torch.rand(shape, dtype=F64, generator=generator)

    conditions = Conditions(Problem(mixed_game(random)))
    w, rhs, root = (random(2, conditions.size) + 0.2 for _ in range(3))
    free, diagonal = torch.ones_like(w, dtype=torch.bool), torch.zeros_like(w)
    if is_interior:
        diagonal = 10 ** (8 * random(*w.shape) - 4) * (conditions.lower == 0)
    else:  # Each entry is above, below or at its center, and one is off it.
        side = (3 * random(2, 8)).long().index_fill(1, torch.tensor([0, 4]), 1)
        free[:, conditions.parts] = torch.cat([side == 1, side == 2], 1)
        free[0, 11] = free[1, 14] = free[0, 17] = free[1, 19] = False

    at = Linearizer(conditions, "krylov", lambda product: product).at(w)
    with torch.no_grad():
        ridge = torch.zeros(2, 1, dtype=F64)
        system = at.system(diagonal, free, Scaling(root, root), ridge, Effort(100))
        y, error = system.solve(rhs, 1e-12, transpose)

    K = jacobian(lambda v: conditions.evaluate(v).value.sum(0), w).transpose(0, 1)
    torch.testing.assert_close(system.response(y), (K @ y[..., None])[..., 0])
    K = (K.mT if transpose else K) + diagonal.diag_embed()
    K = torch.where(free[:, None] & free[..., None], K, torch.eye(conditions.size))
    torch.testing.assert_close(y, torch.linalg.solve(K, rhs * free))
    assert error.max() < 1e-10
