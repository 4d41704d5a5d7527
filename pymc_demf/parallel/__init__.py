"""Running independent tasks on an executor."""
