"""Parameters, data sets, the model protocols, errors and devices."""
