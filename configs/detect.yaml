# Find cuboids in photographs or a video.
# Example: bbtrain detect model=runs/quad source=flight.mp4 camera=camera.yaml out=runs/detected
defaults: [common, camera_keys, _self_]

model: ???  # a run folder, a checkpoint or a bundle
source: ???  # a video, a folder of images or one image
camera: ???  # its calibration
timestamps: null  # a list of the frames' times; frames with times are linked into tracks
fps: null  # or their steady rate
min_score: null  # the lowest score kept, or with times the lowest that starts a track; by default the detector's own
refiner: true  # false to use the finder alone
format: csv  # csv | coco; coco also writes the frames and their keypoints, to correct in CVAT
every: 1  # coco: export one frame in so many
image_size: null  # the longest side of a frame for the finder, by default that of training; raise it for small objects
device: auto  # auto | cpu; auto takes a GPU if there is one
