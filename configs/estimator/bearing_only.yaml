# The baseline that uses the bearing alone.
name: bearing_only
noise: {}  # settings to change, as in '{bearing_sigma:0.02}'; docs/estimators.md lists them
