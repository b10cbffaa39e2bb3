# Cars that park or drive, seen from a moving camera, for fine-tuning and tracking.
defaults: [drones, _self_]

name: cars
vehicle: car
fps: 10.0
targets: 3
length: [2.8, 6.0]
moving_camera: 1.0
