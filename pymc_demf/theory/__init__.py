"""The continuous model."""
