# The paper's pseudo-linear filter, exactly as printed.
defaults: [/schema/estimator/size_bank@_here_, _self_]

name: bearing_box_paper
