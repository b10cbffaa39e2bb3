# The paper's pseudo-linear filter.
defaults: [size_bank_schema, _self_]

name: bearing_box
