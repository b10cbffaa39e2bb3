# A step through the filter takes seconds.
defaults: [default, _self_]

schedule:
  validations: 6
progress:
  refresh_rate: 1
