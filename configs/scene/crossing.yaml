# Three drones that cross each other, and are hidden behind a pillar for about a second at a time.
defaults: [drones, _self_]

name: crossing
staging: crossing
train: 0
val: 2
test: 4
seconds: 20.0
targets: 3
apparent_size: [40.0, 70.0]
length: [0.25, 0.5]
moving_camera: 0.0
dropouts: 0.0
