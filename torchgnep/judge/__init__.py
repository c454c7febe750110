"""Decides what a point is, from the game and the point alone."""
