# wandb.mode=, wandb.project= and wandb's own environment variables steer it.
wandb:
  _target_: lightning.pytorch.loggers.WandbLogger
  save_dir: ${out}
