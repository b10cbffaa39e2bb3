# Drones in flight, for fine-tuning and tracking.
name: drones  # begins the name of each recording
vehicle: drone  # drone | car
staging: paths  # paths | poses | crossing
train: 24  # recordings in the train split
val: 6  # recordings in the val split
test: 8  # recordings in the test split
seconds: 15.0  # of each recording
fps: 30.0  # frames a second
width: 640  # pixels
height: 360  # pixels
video: true  # false writes a folder of JPEG images
targets: 1  # vehicles in a recording; fewer where they do not fit
apparent_size: [30.0, 120.0]  # pixels, the diagonal of a cuboid's bounding rectangle
extremes: 0.0  # share of vehicles outside apparent_size, from 12 px to larger than the frame
crowding: 0.0  # with staging=poses, share of vehicles that overlap another in the picture
length: [0.15, 0.9]  # metres
replayed: 1.0  # share of drones that replay one of flights=, where it is given
focal_length: [0.65, 1.3]  # in widths of the frame
moving_camera: 0.4  # share of recordings whose camera moves
distorted: 0.3  # share of recordings with lens distortion
mocap_rate: 120.0  # samples a second
position_noise: 0.0002  # of the mocap, metres
attitude_noise: 0.0002  # of the mocap, radians
dropouts: 1.0  # times a minute that the mocap loses a body, for up to 0.4 s
clock_offset: [0.25, 2.0]  # seconds: mocap time = frame time + offset
