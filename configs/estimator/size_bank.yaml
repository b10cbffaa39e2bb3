# A bank of filters over sizes and motions; the most accurate.
name: size_bank
noise: {}  # settings to change, as in '{size_floor:0.06}'; docs/estimators.md lists them
