# Track objects in metres with a bundle, in a video or from a live camera.
# Example: bbtrain track model=runs/bundle source=flight.mp4 camera=camera.yaml poses=camera.tum out=runs/tracked
defaults: [common, camera_keys, _self_]

model: ???  # a bundle
source: ???  # a video, a folder of images, a camera's number or a stream's address
camera: ???  # its calibration
timestamps: null  # a list of the frames' times
fps: null  # or their steady rate
size: null  # the guess at the length in metres, or one per class as '{car:4.2,van:5}'; by default that of training
size_spread: 0.7  # the standard deviation of the guess's logarithm
min_score: null  # the score that a detection needs to start a track; by default the detector's own
find_interval: 0.5  # seconds between searches for new objects; 0 searches every frame
coast: 2.0  # seconds for which a track outlives its last detection
overlay: false  # also write overlay.webm
image_size: null  # the longest side of a frame for the finder, by default that of training; raise it for small objects
device: auto  # auto | cpu; auto takes a GPU if there is one
