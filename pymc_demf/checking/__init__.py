"""Whether a fit is good: diagnosis, leave-one-out and scores."""
