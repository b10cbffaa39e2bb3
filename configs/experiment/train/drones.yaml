# @package _global_
# The drone detector of docs/figures/detectors.md.
steps: 3265
batch: {windows: 2, crops: 48}
val_frames: 20
