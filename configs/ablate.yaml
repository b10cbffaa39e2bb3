# The keys and their defaults are in bbtrain/settings/training.py, and `bbtrain ablate --cfg` prints them.
defaults:
  - ablate_schema
  - trainer: default
  - optimizer: muon
  - loss: depth
  - callbacks: clips
  - logger: wandb
  - _self_
  - experiment: null
