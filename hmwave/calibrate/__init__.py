"""Posteriors of the parameters and densities of the outputs."""
