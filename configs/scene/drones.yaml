# Drones in flight, for fine-tuning and tracking. `bbtrain simulate --help` explains each key.
defaults: [/schema/scene/drones@_here_]
