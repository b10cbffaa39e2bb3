# @package _global_
# The drives of docs/figures/finetuning.md. Give backgrounds=.
defaults:
  - override /scene: cars

scene: {train: 40, val: 12, test: 10, seconds: 10}
