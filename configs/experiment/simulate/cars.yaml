# @package _global_
# The views for the car detector of docs/figures/detectors.md. Give backgrounds=.
defaults:
  - override /scene: car_looks

scene: {train: 200, val: 6, test: 0}
