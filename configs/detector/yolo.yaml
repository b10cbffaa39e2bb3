# Ultralytics' pose network and loss.
defaults: [/schema/detector/yolo@_here_]
