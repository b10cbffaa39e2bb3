# Say, as JSON, what a pose log, calibration, bag, video, dataset or bundle holds.
# Example: bbtrain inspect path=take1.csv out=poses
defaults: [common, _self_]

path: ???  # the file or folder, which is recognised by its content
out: null  # a folder for the poses as TUM, the cameras as ROS camera_info, or a video's frame times
