"""Units followed from their entry under a scenario: exact outcomes, and simulated lives."""
