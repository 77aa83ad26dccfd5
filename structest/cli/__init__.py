"""Specification files and the `structest` command."""
