"""A game as flat tensors: its forces, its rows and its sets."""
