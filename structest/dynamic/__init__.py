"""The one dynamic model: its parts, and the operators from which all its results derive."""
