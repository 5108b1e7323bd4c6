"""Gaussian-process emulators of arrays in the unit cube."""
