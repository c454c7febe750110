"""The Nash prediction game of Brückner and Scheffer."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchgnep.games._data import GameData, nonnegative, real
from torchgnep.games._pickling import picklable
from torchgnep.model.constraints import Inequality
from torchgnep.model.data import Data, as_data, exact, shape_of
from torchgnep.model.domains import Box
from torchgnep.model.game import Game
from torchgnep.model.players import Player, Population
from torchgnep.model.profile import Profile


@picklable
def adversarial_classification(
    features: Data,
    labels: Data,
    ridge: Data = 0.01,
    effort: Data = 0.3,
    budget: Data | None = None,
    *,
    classifier: Data | None = None,
) -> Game:
    """Logistic regression against attackers, who add to the positive examples.

    Each positive example i is a player who picks ``d_i >= 0`` to pass as negative.
    With the score ``s_i = w @ (features_i + d_i) + bias`` and ``y_i = +1 or -1``,

        the learner minimises    mean_i softplus(-y_i s_i) + sum_j ridge_j w_j**2 / 2,
        attacker i minimises     softplus(s_i) + effort * |d_i|**2 / 2,
        the attackers share      mean_i sum_j d_ij <= budget.

    Every player's problem is convex, so a solved sample is an equilibrium. The game
    need not be monotone.

    Args:
        features: ``(*batch, examples, features)``.
        labels: ``(examples,)``, the same for the whole batch: 1 or True for a positive
            example; 0, -1 or False for a negative one.
        ridge: ``(*batch, features)``, or a number.
        effort: ``(*batch,)``, what a change costs its attacker.
        budget: ``(*batch,)``. By default there is none.
        classifier: ``(*batch, features + 1)``. It takes the learner's place, so the
            solution is the attackers' best response to it.

    Returns:
        A game with the players ``"learner"``, ``(features + 1,)`` with the bias last,
        and ``"attackers"``, ``(positive examples, features)`` in the examples' order,
        and the constraint ``"budget"``.
    """
    is_positive = _positives(labels, needs_negatives=classifier is None)
    shape = shape_of(as_data(features, "features"))
    if shape[-2:-1] != is_positive.shape:
        raise ValueError(
            f"features has shape {shape}, but there are {len(is_positive)} labels. "
            f"Pass it as (*batch, {len(is_positive)}, features), one row an example."
        )
    examples, width = shape[-2:]
    data = GameData(
        {"features": width, "coefficients": width + 1},
        features=real(features, "examples", "features"),
        ridge=nonnegative(ridge, "features"),
        effort=nonnegative(effort),
        budget=nonnegative(budget),
        classifier=real(classifier, "coefficients"),
    )
    is_positive = is_positive.to(data.device)
    positives = data["features"][..., is_positive, :]
    negatives = data["features"][..., ~is_positive, :]

    def score(x: Profile, rows: Tensor) -> Tensor:
        chosen = data["classifier"] if "classifier" in data else x["learner"]
        return (rows @ chosen[..., :-1, None]).squeeze(-1) + chosen[..., -1:]

    # -logsigmoid(-s) is softplus(s), without the jump that torch's has at s = 20.
    def learner(x: Profile) -> Tensor:
        hits = logsigmoid(score(x, positives + x["attackers"])).sum(-1)
        passes = logsigmoid(-score(x, negatives)).sum(-1)
        penalty = (data["ridge"] * x["learner"][..., :-1].square()).sum(-1)
        return penalty / 2 - (hits + passes) / examples

    def attackers(x: Profile) -> Tensor:
        change = x["attackers"]
        work = data["effort"][..., None] * change.square().sum(-1)
        return work / 2 - logsigmoid(-score(x, positives + change))

    def overspending(x: Profile) -> Tensor:
        return x["attackers"].sum(-1).mean(-1) - data["budget"]

    players = {} if "classifier" in data else {"learner": Player(width + 1, learner)}
    players["attackers"] = Population(positives.shape[-2], width, attackers, Box(0))
    limit = {"budget": Inequality(overspending, binds="attackers")}
    return Game(
        players,
        limit if "budget" in data else None,
        batch_shape=data.batch_shape,
        dtype=data.dtype,
        device=data.device,
    )


def _positives(labels: Data, needs_negatives: bool) -> Tensor:
    values = exact(as_data(labels, "labels"))
    if values.ndim != 1:
        raise ValueError(
            f"labels has shape {tuple(values.shape)}. Pass it as (examples,): it fixes "
            "the number of attackers, so the games of a batch share it."
        )
    classes = set(torch.unique(values).tolist())
    if not (classes <= {0, 1} or classes <= {-1, 1}):
        raise ValueError(
            f"labels holds {sorted(classes)!s:.60}. Pass 1 for a positive example and "
            "0 for a negative one, such as labels == wanted."
        )
    if 1 not in classes or (needs_negatives and len(classes) == 1):
        missing = "negative" if 1 in classes else "positive"
        raise ValueError(f"labels has no {missing} example. Pass some of each class.")
    return values == 1
