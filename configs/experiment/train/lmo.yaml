# @package _global_
# The LM-O photographs of docs/figures/detectors.md.
steps: 2518
batch: {windows: 4, crops: 44}
val_frames: 40
