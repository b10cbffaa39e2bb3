# The baseline that uses the bearing and the apparent width.
defaults: [size_bank_schema, _self_]

name: bearing_angle
