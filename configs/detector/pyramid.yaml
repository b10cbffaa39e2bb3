# A timm backbone with a feature pyramid, whose cells vote for the corners.
defaults: [/schema/detector/pyramid@_here_]
