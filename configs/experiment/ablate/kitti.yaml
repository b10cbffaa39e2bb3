# @package _global_
# Short budgets, for a few seconds of real cars.
minutes: 0.5
noise_steps: 15
batch: {clips: 8}
crops: 800
photographs: 10
