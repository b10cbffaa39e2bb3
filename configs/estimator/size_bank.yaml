# A bank of filters over sizes and motions; the most accurate.
defaults: [size_bank_schema]
