# Lightning's Trainer, on a GPU if there is one.
defaults: [default_schema, _self_]

max_steps: ${steps}
