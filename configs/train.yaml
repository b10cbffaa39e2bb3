# Train a detector of cuboids on labelled frames.
# Example: bbtrain train data=data/quads minutes=20 out=runs/quads
defaults:
  - common
  - detector: pyramid  # the finder
  - run_keys
  - _self_

data: ???  # a dataset, or a list of them
minutes: 20.0  # the whole schedule is fitted into this time
model: null  # a run to start from; its networks replace detector= and refiner.*
pretrained: true  # start from published weights, where there are some
image_size: null  # the longest side of a frame for the finder; null chooses it from the objects' sizes
refine: true  # put a refiner behind the finder
refiner:
  backbone: resnet18.a1_in1k  # a timm model
  crop_size: 64  # pixels, a multiple of 16
batch:
  windows: 4  # parts of frames per step for the finder; 0 with model= trains the refiner alone
  window_size: 160  # their side in pixels, a multiple of 32
  crops: 44  # objects per step for the refiner
search_every: null  # steps between searches of a frame for hard negatives; 0 for none; null is 3 if a sequence shows no object
learning_rate: 0.015  # the peak step, as a share of each layer's weights
val_frames: null  # validate on at most this many frames; null gives 4 for each minute, from 10 to 40
