# Turn motion-capture recordings into a dataset and its audit page
# Example: bbtrain label recording=flights/ out=data/flights
defaults: [common, _self_]

recording: ???  # a recording file, or a folder of them; data/recording.yaml is a template
every: 1  # keep one frame in this many
val: 0.1  # the share of the recordings held out for validation, counting those that name their split
test: 0.1  # the share held out for testing
