# For train: the finder's and the refiner's losses on single frames.
defaults: [/schema/loss/keypoint@_here_]
