"""Translating the JAX function of a lane into a program for the native kernel."""
