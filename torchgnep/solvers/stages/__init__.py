"""The stages of a solve. Each proposes points, and asks the judge about them."""
