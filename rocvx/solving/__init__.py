"""Solving a whole model, by its counterpart or by cuts."""
