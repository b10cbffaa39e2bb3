# @package _global_
# The category detector of docs/figures/real_drones.md.
minutes: 52
batch: {windows: 5, crops: 40}
val_frames: 145
