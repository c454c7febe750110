"""The manual's pages, and the code that builds and runs them."""
