# @package _global_
# The paper's filter in docs/figures/finetuning.md. Its error grows beyond a clip's length, so clips are whole tracks.
defaults:
  - override /estimator: bearing_box

steps: 200
batch: {clips: 16, frames: 225}
