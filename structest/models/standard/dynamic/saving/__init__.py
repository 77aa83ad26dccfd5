"""Dynamic discrete choice with consumption and saving."""
