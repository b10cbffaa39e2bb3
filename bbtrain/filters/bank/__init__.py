"""The size bank: Kalman filters in the object's own units, one for each size and kind of motion."""
