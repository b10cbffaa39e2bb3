# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain calibrate --cfg` prints them.
defaults:
  - calibrate_schema
  - _self_
  - experiment: null
