"""Solve: how values and choices are found, for each kind of shock and for saving."""
