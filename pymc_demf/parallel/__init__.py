"""Running tasks here, on an executor or on a cluster."""
