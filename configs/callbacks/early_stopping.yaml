defaults: [default, _self_]

early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/error
  patience: 2
