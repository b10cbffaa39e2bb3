# What finetune and ladder share.
learn: heads  # noise | heads | all
batch:
  clips: 16  # clips per step and motion
  frames: 240  # frames per clip; they should span several seconds
  truncate: null  # stop the gradient every so many frames, or null
crops: 16000  # how many crops are cut and kept in memory, at 4 kB each (with learn=all, 12 kB, or 110 kB without a refiner)
anchor: 0.1  # the weight of the keypoint loss
honesty: 0.05  # the weight of the likelihood that keeps depth_sigma honest
learning_rate: 0.001  # the peak step, as a share of each layer's weights; more learns a few dozen objects by heart
size_spread: 0.7  # the standard deviation of the logarithm of the guessed length
val_frames: 3000  # validate on whole sequences of each dataset, until they hold this many frames
