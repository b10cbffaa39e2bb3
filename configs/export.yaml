# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain export --cfg` prints them.
defaults:
  - export_schema
  - estimator: size_bank
  - _self_
  - experiment: null
