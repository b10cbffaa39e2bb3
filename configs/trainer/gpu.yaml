# Fails where there is no GPU.
defaults: [default, _self_]

accelerator: cuda
