# The keys and their defaults are in bbtrain/settings/training.py, and `bbtrain finetune --cfg` prints them.
defaults:
  - finetune_schema
  - estimator: size_bank
  - trainer: default
  - optimizer: muon
  - loss: depth
  - callbacks: clips
  - logger: wandb
  - _self_
  - experiment: null
