"""GMM and simulated moments."""
