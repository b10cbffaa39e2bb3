# The keys and their defaults are in bbtrain/settings/verbs.py, and `bbtrain import --cfg` prints them.
defaults:
  - import_schema
  - _self_
  - experiment: null
