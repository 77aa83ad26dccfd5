"""Dynamic models whose covariates follow from what their people do."""
