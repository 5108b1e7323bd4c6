"""Reconciling users' tables of results and observations with a study."""
