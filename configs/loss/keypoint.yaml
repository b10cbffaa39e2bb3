# For train: the finder's and the refiner's losses on single frames.
defaults: [keypoint_schema]
