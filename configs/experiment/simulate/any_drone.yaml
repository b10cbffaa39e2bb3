# @package _global_
# The simulated drones of docs/figures/real_drones.md. Give scene.meshes= and backgrounds=.
defaults:
  - override /scene: drone_looks

scene: {targets: 8, train: 793, val: 16, test: 16, mesh_units: m, mesh_up: z, mesh_share: 0.2}
