# Run the whole chain on simulated drones, and show the result on one page.
# Example: bbtrain demo out=runs/demo
defaults: [common, _self_]

seed: 0  # of the simulation and of the training
minutes: 9.3  # for the whole demo; training gets what the other steps leave
finetune_minutes: 1.5  # of those, for fine-tuning through the filter
looks: 110  # short recordings of six drones each, to train on
clips: 5  # flights to fine-tune on
held_out: 3  # flights to test on; one fewer validate
seconds: 10.0  # of each flight
pretrained: true  # start from published weights, which are downloaded once
backgrounds: null  # a folder of photographs to put behind the drones; without it they are generated
