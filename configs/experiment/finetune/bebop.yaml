# @package _global_
# The last step of the Bebop detector of docs/figures/real_drones.md.
minutes: 2.16
batch: {frames: 120}
crops: 2000
