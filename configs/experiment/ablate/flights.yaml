# @package _global_
# Short budgets, for simulated drones.
minutes: 2
noise_steps: 15
batch: {clips: 12, frames: 150}
crops: 13500
val_frames: 2200
photographs: 60
