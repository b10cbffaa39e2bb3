# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain track --cfg` prints them.
defaults:
  - track_schema
  - _self_
  - experiment: null
