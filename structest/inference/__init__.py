"""Tests, profile likelihood, the bootstrap and Monte Carlo studies."""
