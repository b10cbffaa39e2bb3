# Train a detector's heads and the filter's noise against the filter's depth error.
# Example: bbtrain finetune model=runs/quads data=data/quads minutes=10 out=runs/quads_finetuned
defaults:
  - common
  - estimator: size_bank
  - run_keys
  - clip_keys
  - _self_

model: ???  # the run to start from
data: ???  # a dataset of sequences with camera poses, or a list of them
minutes: 10.0  # the whole schedule is fitted into this time
