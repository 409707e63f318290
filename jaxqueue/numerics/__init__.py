"""Arithmetic that knows nothing of queues."""
