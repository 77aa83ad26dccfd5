"""The fertility model on a panel: its likelihood, moments, diagnostics and simulation."""
