"""The game between a network and the positive examples, as a module to be trained."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

import torchgnep as tg
from experiments.adversarial import Examples


class Sparring(nn.Module):
    """Builds the game. Its parameters are the weight decays and the attacks' radius.

    With the network's weights w, their values w0 in ``network``, and its score f,

        the learner minimises   mean logistic loss + sum_j decay_j w_j**2 / 2
                                + inertia * |w - w0|**2 / 2,
        attacker i minimises    f(features_i + d_i) + effort * |d_i|**2 / 2,
                                with |d_i|_1 <= radius.

    ``inertia`` and ``effort`` make each player's cost convex near the solution.
    Without them somebody could always gain by moving, and no equilibrium would exist.
    The weights that read one feature share a decay, and so do all the other weights.
    """

    def __init__(
        self,
        network: nn.Module,
        train: Examples,
        decay: float,
        radius: float,
        inertia: float,
        effort: float,
    ) -> None:
        super().__init__()
        self.network = network.requires_grad_(False)
        self.train_set, self.inertia, self.effort = train, inertia, effort
        like = train.features[0]
        self.log_decay = nn.Parameter(like.new_full((len(like) + 1,), math.log(decay)))
        self.log_radius = nn.Parameter(like.new_tensor(math.log(radius)))

    def forward(self) -> tg.Game:
        """Return the game, with the players ``"learner"`` and ``"attackers"``."""
        features, labels = self.train_set
        positives, negatives = features[labels], features[~labels]
        start = nn.utils.parameters_to_vector(self.network.parameters())
        first_layer = next(self.network.parameters())
        decay = self.log_decay[:-1].repeat(len(first_layer))
        others = self.log_decay[-1].expand(len(start) - len(decay))
        decay = torch.cat([decay, others]).exp()

        def learner(x: tg.Profile) -> Tensor:
            hits = logsigmoid(x.call("learner", positives + x["attackers"])).sum()
            passes = logsigmoid(-x.call("learner", negatives)).sum()
            w = x["learner"]
            penalty = decay * w.square() + self.inertia * (w - start).square()
            return penalty.sum() / 2 - (hits + passes) / len(labels)

        def attackers(x: tg.Profile) -> Tensor:
            work = self.effort / 2 * x["attackers"].square().sum(-1)
            scores: Tensor = x.call("learner", positives + x["attackers"])
            return scores + work

        ball, (count, width) = tg.L1Ball(self.log_radius.exp()), positives.shape
        return tg.Game(
            {
                "learner": tg.Network(self.network, learner),
                "attackers": tg.Population(count, width, attackers, ball),
            }
        )
