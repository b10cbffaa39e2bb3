"""Plots and pages that open offline."""
