# Where the camera is, for every verb that works in the world frame.
poses: null  # a pose log of the camera, or of the body that carries it; without it the camera is still
body: null  # which body of the log, if it has several
up: z  # the log's vertical axis: z, y or -z
clock_offset: null  # log time minus frame time, in seconds; by default the mount's, or else 0
mount: null  # a calibration.yaml: body_from_camera, or world_from_camera without poses=
