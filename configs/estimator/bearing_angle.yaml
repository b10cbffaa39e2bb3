# The baseline that uses the bearing and the apparent width.
name: bearing_angle
noise: {}  # settings to change, as in '{bearing_sigma:0.02}'; docs/estimators.md lists them
