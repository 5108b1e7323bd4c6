"""The mixture of Gaussian processes. Nothing outside `emulate` imports it."""
