# The baseline that uses the bearing and the apparent width.
defaults: [/schema/estimator/size_bank@_here_, _self_]

name: bearing_angle
