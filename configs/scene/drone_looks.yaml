# Many drones from every side, with a new background and new colours in each frame, for training a detector.
defaults: [drones, _self_]

name: drone_looks
staging: poses
train: 400
val: 25
test: 50
seconds: 2.0
fps: 4.0
video: false
targets: 6
apparent_size: [24.0, 160.0]
extremes: 0.25
crowding: 0.15
moving_camera: 0.0
mocap_rate: 40.0
dropouts: 0.0
distractors: 6
harsh: 0.7
