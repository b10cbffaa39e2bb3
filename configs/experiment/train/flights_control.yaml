# @package _global_
# The control of docs/figures/finetuning.md: ten more minutes of two cores, on one. Give model=.
minutes: 17
learning_rate: 0.005
batch: {windows: 0, crops: 48}
augment: {strength: 0.1}
val_frames: 60
