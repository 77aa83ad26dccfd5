"""Whole lives under a scenario."""
