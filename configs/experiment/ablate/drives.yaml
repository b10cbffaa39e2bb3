# @package _global_
# Short budgets, for simulated cars.
minutes: 1.5
noise_steps: 15
batch: {clips: 12, frames: 120}
crops: 6000
photographs: 60
