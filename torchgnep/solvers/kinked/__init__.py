"""The solve of a game with kinks, in stages."""
