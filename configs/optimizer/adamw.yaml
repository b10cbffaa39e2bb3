# @package _global_
defaults: [/schema/optimizer/adamw@optimizer, _self_]

learning_rate: 0.001
