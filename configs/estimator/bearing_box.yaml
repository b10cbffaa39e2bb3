# The paper's pseudo-linear filter, made to work.
defaults: [/schema/estimator/size_bank@_here_, _self_]

name: bearing_box
