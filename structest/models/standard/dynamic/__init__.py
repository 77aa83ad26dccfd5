"""Dynamic discrete choice, declared as plain functions."""
