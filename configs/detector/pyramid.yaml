# A timm backbone with a feature pyramid, whose cells vote for the corners.
name: pyramid
backbone: resnet18.a1_in1k  # a timm model
blocks_per_stage: 1  # of a ResNet; null keeps them all
width: 96  # channels of the pyramid
