"""Regressions, hazards, dynamic choice and mixtures."""
