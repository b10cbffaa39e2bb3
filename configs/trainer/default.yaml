# Lightning's Trainer, on a GPU if there is one.
defaults: [/schema/trainer/default@_here_, _self_]

max_steps: ${steps}
