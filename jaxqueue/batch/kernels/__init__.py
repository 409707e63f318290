"""What computes a batch: the exact solvers, or a replay of a trace."""
