# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain reproduce --cfg` prints them.
defaults:
  - reproduce_schema
  - _self_
  - experiment: null
