# Trusts size= and only smooths.
defaults: [size_bank_schema, _self_]

name: fixed_size
