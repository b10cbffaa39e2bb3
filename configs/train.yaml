# The keys and their defaults are in bbtrain/settings/training.py, and `bbtrain train --cfg` prints them.
defaults:
  - train_schema
  - detector: pyramid
  - trainer: default
  - optimizer: muon
  - loss: keypoint
  - callbacks: default
  - logger: wandb
  - _self_
  - experiment: null
