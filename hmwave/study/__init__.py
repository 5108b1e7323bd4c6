"""The wave manager, the study file and the store."""
