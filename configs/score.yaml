# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain score --cfg` prints them.
defaults:
  - score_schema
  - _self_
  - experiment: null
