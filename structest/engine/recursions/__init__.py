"""Backward induction in JAX over the graph, for steps that the kernel's list cannot hold."""
