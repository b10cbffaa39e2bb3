"""The size bank: a Kalman filter for each hypothesis about the object's size and its motion mode."""
