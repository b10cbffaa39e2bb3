"""Simulated counterparts of the paper's experiments."""
