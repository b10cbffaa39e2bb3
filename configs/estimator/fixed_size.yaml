# Trusts size= and only smooths.
defaults: [/schema/estimator/size_bank@_here_, _self_]

name: fixed_size
