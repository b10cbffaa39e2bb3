# Ultralytics' pose network and loss.
defaults: [yolo_schema]
