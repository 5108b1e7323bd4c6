"""What a sample says: known combinations, Shapley effects and the worth of a measurement."""
