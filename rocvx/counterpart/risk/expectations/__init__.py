"""The worst expectation of a loss over each kind of ambiguity set."""
