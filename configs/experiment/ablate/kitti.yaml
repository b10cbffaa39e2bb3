# @package _global_
# The real cars of docs/figures/finetuning.md.
minutes: 0.5
noise_steps: 15
batch: {clips: 8}
crops: 800
photographs: 10
