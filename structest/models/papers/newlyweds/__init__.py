"""HIV among newly-weds in rural Malawi, after Bracher, Santow and Watkins (2003)."""
