# Run the whole chain on simulated drones, and show the result on one page.
# Example: bbtrain demo out=runs/demo
defaults: [common, _self_]

seed: 0  # of the simulation and of the training
train_minutes: 4.5  # the time for training the detector
finetune_minutes: 1.5  # the time for fine-tuning it through the filter
looks: 240  # short recordings of six drones each, to train on
clips: 8  # flights to fine-tune on
held_out: 3  # flights to validate on, and as many again to test on
seconds: 12.0  # of each flight
pretrained: true  # start from published weights, which are downloaded once
backgrounds: null  # a folder of photographs to put behind the drones; without it they are generated
