# @package _global_
# The last step of the Bebop detector of docs/figures/real_drones.md.
# Half of its one flight makes five validation tracks.
steps: 60
batch: {frames: 46}
val_share: 0.5
crops: 2000
