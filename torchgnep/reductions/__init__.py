"""Maps from a game to an easier one, and from its answer back."""
