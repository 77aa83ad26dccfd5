"""The parts of a policy table: outcomes, their intervals, and the checks on them."""
