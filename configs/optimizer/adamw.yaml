# @package _global_
defaults: [adamw_schema@optimizer, _self_]

learning_rate: 0.001
