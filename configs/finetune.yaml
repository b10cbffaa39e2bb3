# Train a detector's heads and the filter's noise against the filter's depth error.
# Example: bbtrain finetune model=runs/quads data=data/quads minutes=10 out=runs/quads_finetuned
defaults:
  - common
  - estimator: size_bank
  - run_keys
  - _self_

model: ???  # the run to start from
data: ???  # a dataset of sequences with camera poses, or a list of them
minutes: 10.0  # the whole schedule is fitted into this time
learn: heads  # noise | heads | all
batch:
  clips: 16  # clips per step and motion
  frames: 240  # frames per clip; they should span several seconds
  truncate: null  # stop the gradient every so many frames, or null
crops: 16000  # how many crops are cut and kept in memory, at 4 kB each (12 kB with learn=all)
anchor: 0.1  # the weight of the keypoint loss
honesty: 0.05  # the weight of the likelihood that keeps depth_sigma honest
learning_rate: 0.005  # the peak step, as a share of each layer's weights
size_spread: 0.7  # the standard deviation of the logarithm of the guessed length
val_frames: 3000  # validate on whole sequences of each dataset, until they hold this many frames
