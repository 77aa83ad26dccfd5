"""The one Bellman solver: from plain functions to a list of operations, and two ways to run it."""
