"""The parts of `recommend`: choosing a policy on a trace, and giving an account of it."""
