# Simulate the paper's experiments, and show our results beside its own.
# Example: bbtrain reproduce out=runs/paper
defaults: [common, _self_]

out: runs/paper  # the folder to write
draws: 20  # of the noise, for each case
seed: 0  # for the noise
