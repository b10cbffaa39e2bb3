# Every GPU of the machine. Each process draws a whole batch of its own.
defaults: [gpu, _self_]

devices: -1
strategy: ddp
