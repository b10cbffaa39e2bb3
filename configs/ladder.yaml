# Measure what each step from the paper's filter to fine-tuning gains, on a dataset's test split.
# Example: bbtrain ladder model=runs/drones data=data/flights seeds=[0,1,2] out=runs/ladder
defaults:
  - common
  - run_keys
  - clip_keys
  - _self_

model: ???  # the base detector
data: ???  # a dataset of sequences with a test split, or a list of them
seeds: [0, 1, 2]  # each is added to seed
minutes: 5.0  # for each fine-tuning, and for the control
control_learning_rate: 0.005  # the keypoint loss bears a larger step than the depth loss
noise_steps: 30  # for each fit of the noise
photographs: 150  # test frames on which the corner error is measured
