# An estimator of your own.
defaults: [/schema/estimator/custom@_here_]
