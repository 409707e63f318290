"""Speed beside fair baselines. docs/performance.md has the commands and the figures."""
