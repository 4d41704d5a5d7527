"""Following a graph for as long as it is linear in the Gaussian terms."""
