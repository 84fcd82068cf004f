"""Sets whose centre and width follow features, or the user's own forecasts."""
