# Score a model on labelled data: detection, and depth over whole tracks.
# Example: bbtrain eval model=runs/quad data=data/quad out=runs/scores
defaults:
  - common
  - estimator: size_bank
  - _self_

model: ???  # a run folder, a checkpoint or a bundle
data: ???  # a dataset, or a list of them
split: test  # which of its splits
every: 1  # score detection on every nth frame; tracking takes them all
min_score: null  # the lowest score that counts as a detection; by default the detector's own
find_interval: 0.5  # seconds between the tracker's searches for new objects; 0 searches every frame
size_spread: 0.7  # the standard deviation of the logarithm of the guessed length
refiner: true  # false to score the finder alone
image_size: null  # the longest side of a frame for the finder, by default that of training; raise it for small objects
device: auto  # auto | cpu; auto takes a GPU if there is one
