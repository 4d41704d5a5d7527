"""The discretised field: its precision, its modal form, and conditioning on data."""
