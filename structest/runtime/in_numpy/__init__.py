"""Traces that run in NumPy, and so need no compiling."""
