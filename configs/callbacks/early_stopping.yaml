# Give it beside the others, as in callbacks=[default,early_stopping].
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: val/error
  patience: 2
