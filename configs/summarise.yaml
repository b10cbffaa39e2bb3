# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain summarise --cfg` prints them.
defaults:
  - summarise_schema
  - _self_
  - experiment: null
