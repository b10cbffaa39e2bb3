# @package _global_
# The Bebop detector of docs/figures/real_drones.md. Give model=, the category detector.
minutes: 6.48
