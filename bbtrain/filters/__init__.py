"""Estimators as pure steps: a state and a measurement give the next state."""
