"""Regressions from formulas: linear, discrete and count outcomes."""
