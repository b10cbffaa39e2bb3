# @package _global_
# The car detector of docs/figures/detectors.md.
steps: 2255
batch: {windows: 3, crops: 36}
val_frames: 12
