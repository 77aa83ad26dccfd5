"""What every estimator returns: estimates, their uncertainty, counterfactuals and storage."""
