# @package _global_
# The paper's filter in docs/figures/finetuning.md. Its error grows beyond a clip's length, so clips are whole tracks.
defaults:
  - override /estimator: bearing_box

steps: 200
batch: {clips: 16, frames: 225}
# Its sigma has no settings of its own, so these two terms would only pull against the depth's.
loss: {nll_weight: 0, hover_weight: 0}
