# A recording for `bbtrain label`. Copy this file next to your own files: paths start from its folder.
# Lengths are in metres and times in seconds. a_from_b maps coordinates in b to coordinates in a.
# `bbtrain inspect path=FILE` lists the bodies of a log and the cameras of a calibration.

frames: flight1.mp4             # a video, an image folder, or {bag: FILE, topic: NAME}
# timestamps: stamps.txt        # a time per frame, for frames that carry none or wrong ones
# fps: 30                       # or a steady rate
# split: test                   # train, val or test; without it, label chooses

camera:
  calibration: camera.yaml      # ROS camera_info, Kalibr, OpenCV or EuRoC
  # fov: 70                     # in its place: the horizontal field of view, in degrees
  # index: 0                    # which camera, if the calibration holds several
  # rectified: true             # the frames are, so camera_info's P applies; a topic such as image_rect says so itself
  body: cam_rig                 # the tracked body that carries it; leave out for a fixed camera
  # body_from_camera, or world_from_camera if fixed. The camera's x is right, y down and z forward.
  # Better, name what `bbtrain calibrate` wrote:  pose: mount/calibration.yaml
  # With a body and no pose, the log is taken as the camera's own pose.
  pose:
    position: [0.05, 0.0, 0.02]
    quaternion_xyzw: [-0.5, 0.5, -0.5, 0.5]   # level, and looking along the body's x

mocap:
  file: take1.csv               # Motive, Vicon, Qualisys, a bag, TUM, EuRoC, AirSim, a flight log, or named columns
  up: z                         # the log's vertical: z, y (Motive's default) or -z. Poses in this file are z up
  clock_offset: auto            # mocap time = frame time + offset; auto finds it from the images
  # max_gap: 0.1                # the longest gap in the log that is interpolated across

targets:                        # every object of your classes that can come into view; [] for footage without any
  - class: quad
    body: quad1                 # or {file: quad1.txt} for a body with a log of its own; the camera's too
    # body: {file: take.bag, body: /quad1/pose}   # if that log holds several bodies
    # body: {file: quad1.ulg, shift: -3.5}        # seconds added to that log's times
    # error: 0.3                # metres that its position is usually off; by default what a flight log states
    size: [0.32, 0.25, 0.085]   # length (x, forward), width (y, left), height (z, up)
    # body_from_object: the cuboid's centre and axes on its body. For a thing that never moves, leave out
    # body and give world_from_object.
    pose: {position: [0, 0, -0.02], quaternion_xyzw: [0, 0, 0, 1]}
    symmetry: 2                 # equal views per turn about z: 1, 2 or 4
    motion: multicopter         # or generic
