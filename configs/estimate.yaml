# Turn any detector's cuboids into metric tracks.
# Example: bbtrain estimate detections=detections.csv camera=camera.yaml poses=camera.tum motion=multicopter size=0.3 out=runs/tracks
defaults:
  - common
  - camera_keys
  - estimator: size_bank
  - _self_

detections: ???  # a table with t, track, the eight corners and the sides
camera: ???  # the calibration of the camera that saw them
model: null  # a run folder or a checkpoint, for its classes' sizes and motions and its learned noise
motion: null  # multicopter | generic; by default each class's in the model, or else generic
size: null  # the guess at the length in metres, or one per class as '{car:4.2,van:5}'; needed without model=
size_spread: 0.7  # the standard deviation of the guess's logarithm
corner_sigma: null  # the corners' noise in pixels, where the table gives none; by default judged from their fit
