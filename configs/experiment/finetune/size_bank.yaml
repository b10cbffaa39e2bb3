# @package _global_
# The default filter in docs/figures/finetuning.md.
steps: 70
loss: {compile: true}
