import csv

import cv2
import numpy as np
import pytest

from bbtrain.datasets.dataset import Dataset

HEADER = "frame,left,top,right,bottom\n"
TABLE = HEADER + "0,10,20,30,40\n1,11,20,31,40\n"
BOXES = [[10, 20, 30, 40], [11, 20, 31, 40]]


def write(folder, table=TABLE, name="boxes.csv", clip="clip"):
    """Six frames at 10 Hz, of which frame k has the brightness 40 k."""
    folder.mkdir(parents=True, exist_ok=True)
    video = cv2.VideoWriter(str(folder / f"{clip}.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 10, (64, 48))
    for k in range(6):
        video.write(np.full((48, 64, 3), 40 * k, np.uint8))
    video.release()
    if table is not None:
        (folder / name).write_bytes(table.encode())


@pytest.fixture
def run(cli, tmp_path):
    usual = {"format": "video", "source": tmp_path, "class_name": "quad", "out": tmp_path / "out"}
    return lambda **keys: cli("import", **usual | keys)


def clip(tmp_path):
    return Dataset.open(tmp_path / "out").sequence("clip")


@pytest.mark.parametrize(
    ("table", "name"),
    [
        (TABLE, "boxes.csv"),
        ("\ufeffFrame;X;Y;W [px];H [px]\r\n\r\n0;10,0;20;20;20\r\n1;11;20;20;20\r\n", "CLIP.CSV"),
        ("t,cx,cy,width,height\n0.0,20,30,20,20\n0.1,21,30,20,20\n", "boxes.csv"),
        (HEADER + "6,,,,\n1,10,20,30,40\n2,11,20,31,40\n", "boxes.csv"),
        ("1,1,10,20,20,20,1,1,1\n2,1,11,20,20,20,1,1,1\n", "gt.txt"),
    ],
    ids=["corners", "spreadsheet", "times", "from one", "mot"],
)
def test_each_box_reaches_its_frame(run, tmp_path, table, name):
    write(tmp_path, table, name)
    assert "Boxes: 2 quad" in run().out
    sequence = clip(tmp_path)
    assert (sequence.boxes.box.tolist(), sequence.box_frames.tolist()) == (BOXES, [0, 1])
    np.testing.assert_allclose(sequence.times, np.arange(6) / 10)
    assert len(sequence.labels) == 0


def test_every_keeps_pixels_and_boxes_together(run, tmp_path):
    write(tmp_path, HEADER + "".join(f"{k},{k},0,30,40\n" for k in range(6)))
    run(every=2)
    sequence = clip(tmp_path)
    assert [sequence.boxes_in(k).box[0, 0] for k in range(3)] == [0, 2, 4]
    assert [sequence.read_image(k).mean() for k in range(3)] == pytest.approx([0, 80, 160], abs=4)


@pytest.mark.parametrize(("unlisted", "frames"), [("skip", 3), ("empty", 6)])
def test_key_frames_need_a_word_on_the_others(run, tmp_path, unlisted, frames):
    write(tmp_path, HEADER + "".join(f"{k},10,20,30,40\n" for k in (0, 2, 4)))
    assert "unlisted=skip" in run().err
    run(unlisted=unlisted)
    assert (len(clip(tmp_path)), len(clip(tmp_path).boxes)) == (frames, 3)


@pytest.mark.parametrize(("table", "keys"), [(HEADER, {}), (None, {"negatives": True})])
def test_footage_without_objects_is_a_dataset_of_negatives(run, tmp_path, table, keys):
    write(tmp_path, table)
    assert run(**keys).code == 0
    assert (len(clip(tmp_path)), len(clip(tmp_path).boxes)) == (6, 0)


def test_folders_give_splits_and_an_excluded_clip_is_not_opened(run, tmp_path):
    write(tmp_path / "valid", clip="a")
    write(tmp_path / "more", name="b.csv", clip="b")
    (tmp_path / "more/broken.mp4").write_text("")
    assert run(exclude=["broken"]).code == run(exclude=["broken"]).code == 0
    assert Dataset.open(tmp_path / "out").splits == {"train": ["b"], "val": ["a"]}


def test_a_folder_of_images_is_matched_by_name_with_classes_and_tracks(run, tmp_path):
    (tmp_path / "clip").mkdir()
    for name in ("f9.png", "f10.png"):
        cv2.imwrite(str(tmp_path / "clip" / name), np.zeros((48, 64, 3), np.uint8))
    rows = "filename,label,id,xmin,ymin,xmax,ymax\nC:\\x\\f10.png,bird,7,1,2,3,4\nf9,,8,5,6,7,8\n"
    (tmp_path / "clip.csv").write_text(rows)
    run()
    boxes = clip(tmp_path).boxes
    found = list(zip(boxes.image, boxes.classes, boxes.track, strict=True))
    assert found == [("f9.png", "quad", 8), ("f10.png", "bird", 7)]


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (None, {}, "negatives=true"),
        (TABLE, {"class_name": None}, "line 2: the box has no class"),
        (TABLE, {"first_frame": 1}, "has frames 1 to 6 only"),
        (TABLE, {"format": "yolo"}, "class_name= is for format=video"),
        (HEADER + "2,10,20,30,40\n", {}, "first_frame=0 or first_frame=1"),
        (HEADER + "0,0.1,0.2,0.3,0.4\n", {}, "give them in pixels"),
        (HEADER + "0,30,20,10,40\n", {}, "ends before it starts"),
        (HEADER + "0,10,,30,40\n", {}, "incomplete"),
        ("t,x,y,w,h\n0.05,10,20,30,40\n", {}, "no frame has this time"),
        ("frame,a,b\n0,1,2\n", {}, "no columns of a box"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_remedy(run, tmp_path, table, keys, message):
    write(tmp_path, table)
    done = run(**keys)
    assert done.code and message in done.err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_real_clips_keep_their_boxes(run, shared, tmp_path):
    source, kept = shared / "data/halmstad", ["V_BIRD_009", "V_DRONE_001"]
    if not source.is_dir():
        pytest.skip(f"needs the Halmstad clips in {source}")
    others = [path.name for path in source.glob("V_*") if path.name not in kept]
    assert run(source=source, camera=source / "camera.yaml", exclude=others, every=100).code == 0
    birds, drone = Dataset.open(tmp_path / "out").split("train")
    with (source / "V_DRONE_001/boxes.csv").open() as file:
        rows = np.array(list(csv.reader(file))[1::100], dtype=float)
    np.testing.assert_allclose(drone.boxes.box, rows[:, 1:])
    assert (len(birds), len(birds.boxes)) == (4, 0)
