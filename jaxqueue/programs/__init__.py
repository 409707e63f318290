"""Compiled programs, which are kept on disk for the next run."""
