# Trusts size= and only smooths.
name: fixed_size
noise: {}  # settings to change, as in '{acceleration:5}'; docs/estimators.md lists them
