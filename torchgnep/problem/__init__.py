"""A game as flat tensors: its callbacks, its operator and their structure."""
