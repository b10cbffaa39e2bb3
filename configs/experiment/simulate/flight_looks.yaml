# @package _global_
# The views for the detector of docs/figures/finetuning.md. Give backgrounds=.
defaults:
  - override /scene: drone_looks

scene: {train: 800, val: 40, test: 0, targets: 8, apparent_size: [26, 135], extremes: 0, crowding: 0, distractors: 4, harsh: 0}
