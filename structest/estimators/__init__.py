"""The estimators, and the models that they make of a user's plain functions."""
