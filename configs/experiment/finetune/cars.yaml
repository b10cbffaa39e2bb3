# @package _global_
# The simulated cars of docs/figures/finetuning.md.
steps: 40
batch: {frames: 100}
crops: 12000
