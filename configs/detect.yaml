# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain detect --cfg` prints them.
defaults:
  - detect_schema
  - _self_
  - experiment: null
