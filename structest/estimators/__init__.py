"""Estimators, optimisers, covariances, inference and the result. None names a model."""
