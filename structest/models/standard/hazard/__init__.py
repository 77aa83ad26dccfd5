"""Hazard models: durations to an event, and HIV incidence from test results."""
