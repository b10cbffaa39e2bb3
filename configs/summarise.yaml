# Turn a sweep into a table and a plot, with the mean and spread over seeds.
# Example: bbtrain summarise sweep=runs/detectors out=runs/detectors/summary
defaults: [common, _self_]

sweep: ???  # the out= folder of a command run with --multirun
metric: null  # show only the metrics whose names contain this word, or one of a list; all by default
