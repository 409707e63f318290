"""The paper's solution, in pure JAX. docs/mathematics.md derives it."""
