# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain inspect --cfg` prints them.
defaults:
  - inspect_schema
  - _self_
  - experiment: null
