# The baseline that uses the bearing alone.
defaults: [size_bank_schema, _self_]

name: bearing_only
