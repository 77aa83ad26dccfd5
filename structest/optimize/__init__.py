"""Minimisation within bounds: the objective, the trust region, other back ends and multistart."""
