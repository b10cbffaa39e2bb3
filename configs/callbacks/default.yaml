schedule:
  _target_: bbtrain.training.callbacks.Schedule
  validations: 4
best_model:
  _target_: bbtrain.training.callbacks.BestModel
report:
  _target_: bbtrain.training.callbacks.Report
checkpoint:
  _target_: bbtrain.training.checkpoints.ResumeCheckpoint
  seconds: ${checkpoint_seconds}
progress:
  _target_: lightning.pytorch.callbacks.TQDMProgressBar
  refresh_rate: 10
