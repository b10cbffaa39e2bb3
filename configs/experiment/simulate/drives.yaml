# @package _global_
# The drives of docs/figures/finetuning.md.
defaults:
  - override /scene: cars

scene: {train: 16, val: 3, test: 6}
