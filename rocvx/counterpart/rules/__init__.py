"""The policy of each rule in a model, and its rows restated as rows that hold no rule."""
