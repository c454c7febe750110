"""A network against sparse attacks: by a game, and by adversarial training."""
