"""Checks of the runs themselves: which results may be wrong."""
