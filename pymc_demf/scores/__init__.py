"""How well predictions and fits match the data."""
