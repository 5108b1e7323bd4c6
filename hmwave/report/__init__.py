"""Plots of a study, and the HTML page that holds them."""
