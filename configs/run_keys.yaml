# What train and finetune share.
steps: null  # a number of steps in place of minutes; with the same seed it repeats exactly
seed: 0  # of the weights' start and of every batch
checkpoint_seconds: 60.0  # how often the state is saved; repeat a killed train or finetune to resume it
augment:
  roll: 0.3  # the camera turns about its axis by up to this many radians
  zoom: 1.5  # and zooms in or out by up to this factor
  mirror: null  # true or false; null mirrors only if every class has objects of several sizes
  strength: null  # multiplies the next five; null gives 2 for few labels, down to 0.3 for many
  stretch: 0.04  # how much the refiner's crops are stretched and sheared
  lighting: 0.7  # the chance of other lighting and noise
  blur: 0.12  # the chance of motion blur or defocus
  occlusion: 0.25  # the chance that a part of an object is covered
  background: 0.15  # the chance that the background is replaced
  backgrounds: null  # a folder of photographs for that; null generates them
hardware:
  accelerator: auto  # auto | cpu | cuda
  devices: 1  # GPUs, or CPU processes, per node
  nodes: 1  # machines
  precision: auto  # auto | bf16 | float32
  workers: null  # loader processes per device; null chooses
wandb:
  mode: offline  # offline | online | disabled
  project: bbtrain  # the wandb project
