"""Reading tables, checking them, and turning formulas into design matrices."""
