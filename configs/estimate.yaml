# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain estimate --cfg` prints them.
defaults:
  - estimate_schema
  - estimator: size_bank
  - _self_
  - experiment: null
