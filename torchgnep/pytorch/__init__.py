"""What the package needs of PyTorch itself: its graph, its modes, its settings."""
