# An estimator of your own.
defaults: [custom_schema]
