"""Choosing a policy: gradient tuning, the best policy of all, the frontier, a recommendation."""
