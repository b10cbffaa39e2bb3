# @package _global_
# The detector of docs/figures/finetuning.md. Networks this small use two cores best as two processes.
minutes: 20
learning_rate: 0.02
trainer: {accelerator: cpu, devices: 2, strategy: ddp}
detector: {backbone: compact, width: 64}
refiner: {backbone: compact, crop_size: 48}
batch: {windows: 4, window_size: 128, crops: 64}
search_every: 6
augment: {strength: 0.1}
val_frames: 60
