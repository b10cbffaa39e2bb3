# The paper's pseudo-linear filter.
name: bearing_box
noise: {}  # settings to change, as in '{position_sigma:0.2}'; docs/estimators.md lists them
