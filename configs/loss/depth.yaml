# For finetune: the filter's depth error over clips.
defaults: [depth_schema]
