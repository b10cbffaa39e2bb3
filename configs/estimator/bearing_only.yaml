# The baseline that uses the bearing alone.
defaults: [/schema/estimator/size_bank@_here_, _self_]

name: bearing_only
