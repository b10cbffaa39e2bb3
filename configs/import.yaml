# Turn a BOP, KITTI, YOLO or COCO dataset, or videos with boxes, into a bbtrain dataset.
# Example: bbtrain import format=kitti_tracking source=kitti classes=[Car] test=[0001] out=data/kitti
defaults: [common, _self_]

format: ???  # bop | kitti_object | kitti_tracking | yolo | yolo_pose | coco | video
source: ???  # the dataset's folder; or one split (bop), its data.yaml (yolo), its .json (coco) or one clip
classes: null  # those to keep, as [Car,Van], or to rename and merge, as {Car:car,Van:car}; all by default
train: []  # what to move to this split: sequences, SEQUENCE/IMAGE, patterns with *, or .txt lists of them
val: []  # likewise
test: []  # likewise
exclude: []  # what to leave out, named likewise; for kitti_object, yolo and coco, IMAGE alone will do
symmetry: null  # equal views per turn (1, 2 or 4), for all or as {class:2}; by default the source's, or 1
motion: null  # generic or multicopter, for all or as {class:multicopter}; generic by default
every: 1  # keep one frame in so many
min_visible: 0.1  # bop: an object of which a smaller share shows becomes an ignore region
camera: null  # yolo, yolo_pose, coco, video: the images' calibration
corner_order: [0, 1, 2, 3, 4, 5, 6, 7]  # yolo_pose, coco: which corner of the cuboid each keypoint is
images: null  # coco: the folder of the images, if the export came without them
boxes: null  # video: the clip's table of boxes; by default the boxes.csv or CLIP.csv beside it
class_name: null  # video: the class of boxes for which the table names none
first_frame: null  # video: 0 | 1, the table's number for the first frame; needed where its rows do not show it
unlisted: null  # video: empty | skip, for frames without a row; by default empty, which means no object
negatives: false  # video: true if the clips that have no table show no object
timestamps: null  # video: a list of the frames' times, in place of their own
fps: null  # video: or their steady rate
