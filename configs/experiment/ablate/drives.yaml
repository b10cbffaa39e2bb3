# @package _global_
# The simulated cars of docs/figures/finetuning.md.
minutes: 1.5
noise_steps: 15
batch: {clips: 12, frames: 120}
crops: 6000
photographs: 60
