"""One package a model."""
