"""Birth histories, DHS files and woman-year panels."""
