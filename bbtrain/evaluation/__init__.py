"""Metrics, over the same tracking loop that a bundle runs."""
