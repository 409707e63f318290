"""Readers of the tables that users bring: traces, power tables and points."""
