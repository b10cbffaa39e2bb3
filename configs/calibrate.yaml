# Find the camera's pose on its tracked body, or in the room, and the clock offset
# Example: bbtrain calibrate poses=take.csv body=rig source=board.mp4 camera=camera.yaml squares=[10,7] square_size=0.03 out=mount
defaults: [common, _self_]

poses: ???  # the log of the tracked body that carries the camera, or the board if the camera is fixed
body: null  # which body of the log, if it has several
up: z  # the log's vertical axis: z | y | -z
fixed: false  # true if the camera stands still and the board is the tracked body
clock_offset: null  # log time minus frame time, in seconds; found if it is not given
camera_poses: null  # a log of board_from_camera, in place of images
source: null  # a video, an image folder or a bag that shows the board
topic: null  # the image topic, if source is a bag
timestamps: null  # a time per frame, where the frames carry none
fps: null  # or a steady frame rate
camera: null  # the camera's calibration
squares: null  # the board's squares each way, as [10,7]; not its inner corners
square_size: null  # the side of a square, in metres
marker_size: null  # the side of a marker, in metres, if it is a ChArUco board
