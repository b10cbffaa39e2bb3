# For finetune: the filter's depth error over clips.
defaults: [/schema/loss/depth@_here_]
