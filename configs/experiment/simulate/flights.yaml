# @package _global_
# The flights of docs/figures/finetuning.md. Give backgrounds=, flights= and scene.test_flights=.
scene: {train: 200, val: 50, test: 55, fps: 15, cropped: true, replayed: 0.8, hovers: 0.08}
