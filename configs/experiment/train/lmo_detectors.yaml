# @package _global_
# The detectors side by side, in docs/figures/detectors.md.
steps: 1000
batch: {windows: 4, crops: 44}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      detector: pyramid,yolo
      pretrained: true,false
