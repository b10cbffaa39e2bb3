"""The differentiable lift from a cuboid's corners to its pose."""
