"""Estimators of position, motion and size, as pure, batched and differentiable steps."""
