# @package _global_
# The detector of docs/figures/finetuning.md.
steps: 4800
batch: {windows: 2, window_size: 128, crops: 48}
refiner: {crop_size: 48}
augment: {strength: 0.1}
val_frames: 30
