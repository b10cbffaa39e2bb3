# A bank of filters over sizes and motions; the most accurate.
defaults: [/schema/estimator/size_bank@_here_]
