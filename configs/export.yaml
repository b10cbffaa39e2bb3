# Write a bundle that tracks on a robot without torch.
# Example: bbtrain export model=runs/quad out=runs/bundle
defaults:
  - common
  - estimator: size_bank
  - _self_

model: ???  # a run folder or a checkpoint
min_score: null  # the score that a detection needs to start a track; by default the one that validation chose
