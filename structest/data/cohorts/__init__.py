"""Cohorts that are interviewed in several rounds."""
