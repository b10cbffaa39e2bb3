# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain eval --cfg` prints them.
defaults:
  - eval_schema
  - estimator: size_bank
  - _self_
  - experiment: null
