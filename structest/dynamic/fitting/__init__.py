"""A panel against the model: its arrays, the filter, the likelihood and the predictions."""
