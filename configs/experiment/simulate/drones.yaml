# @package _global_
# The views for the drone detector of docs/figures/detectors.md. Give backgrounds=.
defaults:
  - override /scene: drone_looks

scene: {train: 450, val: 12, test: 30}
