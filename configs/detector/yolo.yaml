# Ultralytics' pose network and loss.
name: yolo
architecture: yolo11n-pose  # or another scale or family, such as yolo11m-pose or yolov8s-pose
weights: null  # your Ultralytics .pt file of that architecture, to start from
