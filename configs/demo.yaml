# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain demo --cfg` prints them.
defaults:
  - demo_schema
  - _self_
  - experiment: null
