"""Games with extreme numbers or without convexity, and the judge of their regret."""
