# Turn a BOP, KITTI or YOLO pose dataset into a bbtrain dataset.
# Example: bbtrain import format=kitti_tracking source=kitti classes=[Car] test=[0001] out=data/kitti
defaults: [common, _self_]

format: ???  # bop | kitti_object | kitti_tracking | yolo_pose
source: ???  # the dataset's folder; for bop also one split's, for yolo_pose also its data.yaml
classes: null  # those to keep, as [Car,Van], or to rename and merge, as {Car:car,Van:car}; all by default
train: []  # what to move to this split: sequences, SEQUENCE/IMAGE, patterns with *, or .txt lists of them
val: []  # likewise
test: []  # likewise
exclude: []  # what to leave out, named likewise; for kitti_object and yolo_pose, IMAGE alone will do
symmetry: null  # equal views per turn (1, 2 or 4), for all or as {class:2}; by default the source's, or 1
motion: null  # generic or multicopter, for all or as {class:multicopter}; generic by default
min_visible: 0.1  # bop: an object of which a smaller share shows becomes an ignore region
camera: null  # yolo_pose: the images' calibration
corner_order: [0, 1, 2, 3, 4, 5, 6, 7]  # yolo_pose: which corner of the cuboid each keypoint is
