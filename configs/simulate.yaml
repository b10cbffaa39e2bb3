# Simulate recordings of drones or cars, as a motion-capture lab would have saved them.
# Example: bbtrain simulate scene=drones scene.train=4 out=recordings
defaults:
  - common
  - scene: drones
  - _self_

backgrounds: null  # a folder of photographs to put behind the vehicles; without it they are generated
flights: null  # a folder of real flights (TUM poses) for drones to replay; without it they are generated
seed: 0  # the same seed gives the same recordings
workers: null  # processes that render; all cores by default
