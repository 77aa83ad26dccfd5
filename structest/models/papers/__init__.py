"""The five published models."""
