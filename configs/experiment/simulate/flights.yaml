# @package _global_
# The flights of docs/figures/finetuning.md. Give backgrounds= and flights=.
scene: {train: 60, val: 10, test: 14, fps: 15}
