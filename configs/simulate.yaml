# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain simulate --cfg` prints them.
defaults:
  - simulate_schema
  - scene: drones
  - _self_
  - experiment: null
