# Many cars from every side, with a new background and new colours in each frame, for training a detector.
defaults: [drone_looks, _self_]

name: car_looks
vehicle: car
length: [2.8, 6.0]
extremes: 0.15
distractors: 0
harsh: 0.3
