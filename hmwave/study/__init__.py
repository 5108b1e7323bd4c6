"""The study file, the store and the wave loop."""
