"""Dynamic choice with correlated normal shocks and wages."""
