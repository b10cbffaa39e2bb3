# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain label --cfg` prints them.
defaults:
  - label_schema
  - _self_
  - experiment: null
