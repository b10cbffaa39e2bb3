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
extremes: 0.0  # share of vehicles outside apparent_size, from 8 px to larger than the frame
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
distractors: 0  # birds, aircraft, furniture and lamps behind the vehicles
harsh: 0.0  # share of looks with darkness, clutter, backlight, haze, sharpening and compression
meshes: null  # your own vehicles: an STL, OBJ, PLY, GLB or DAE file, a folder of them, or a list
mesh_share: 1.0  # share of vehicles taken from meshes, where it is given; the others are generated
mesh_units: null  # m, cm, mm, in, ft or metres per unit; for all files, or as '{a.stl:mm,b.obj:m}'
mesh_up: null  # x, y, z, -x, -y or -z; likewise; GLB and DAE files say it themselves
mesh_forward: null  # likewise; x by default
spin_rotors: true  # find the propellers in a drone's mesh, and spin them
repainted: 0.5  # share of those vehicles that get random colours in place of their own
