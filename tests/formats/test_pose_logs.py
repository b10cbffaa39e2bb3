"""One known motion, written as each program writes it."""

import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bbtrain.formats import table
from bbtrain.formats.pose_logs.reader import read_pose_log, read_trajectory
from bbtrain.runtime.errors import InputError

FRAMES = np.arange(6)
TIMES = FRAMES / 100
TURNS = Rotation.random(6, 3)
POSITIONS = np.random.default_rng(3).uniform(-2, 2, (6, 3))
XYZW, WXYZ = TURNS.as_quat(), TURNS.as_quat()[:, [3, 0, 1, 2]]
LOST = 2
TRACKED = FRAMES != LOST


@pytest.fixture(autouse=True, params=["short", "long"])
def either_parser(request, monkeypatch):
    if request.param == "long":
        monkeypatch.setattr(table, "WORTH_PANDAS", 0)


def lines(*columns, separator=","):
    """Rows of these columns, each of which is an array or one text."""
    blocks = [[[c]] * 6 if isinstance(c, str) else np.reshape(c, (6, -1)).tolist() for c in columns]
    rows = ([str(cell) for block in blocks for cell in block[i]] for i in FRAMES)
    return "".join(separator.join(row).replace("nan", "") + "\n" for row in rows)


def lost_once(*columns, value=np.nan):
    return np.where(TRACKED[:, None], np.hstack(columns), value)


def read(tmp_path, text):
    (tmp_path / "log").write_text(text)
    return read_pose_log(tmp_path / "log")


def assert_true_motion(body, rows=TRACKED, start=0.0):
    np.testing.assert_allclose(body.times - start, TIMES[rows], atol=1e-6)
    np.testing.assert_allclose(body.positions, POSITIONS[rows], atol=1e-9)
    np.testing.assert_allclose(body.poses[:, :3, :3], TURNS.as_matrix()[rows], atol=1e-9)


def motive(rotation="Quaternion", units="Meters", scale=1, lost=np.nan, parents=False):
    axes = "XYZW" if rotation == "Quaternion" else rotation
    angles = XYZW if rotation == "Quaternion" else TURNS.as_euler(rotation, degrees=True)
    width = len(axes) + 4
    return (
        f"Format Version,1.25,Take Name,a, b,Rotation Type,{rotation},Length Units,{units}\n\n"
        f",Type{',Rigid Body Marker' * 3}{',Rigid Body' * width}\n"
        f",Name{',my quad:1' * 3}{',my quad' * width}\n,ID{',7' * (3 + width)}\n"
        + (f",Parent{',' * (3 + width)}\n" if parents else "")
        + f",{',Position' * 3}{',Rotation' * len(axes)}{',Position' * 3},Mean Marker Error\n"
        f"Frame,Time (Seconds),X,Y,Z,{','.join(axes)},X,Y,Z,\n"
        + lines(FRAMES, TIMES, -POSITIONS, lost_once(angles, scale * POSITIONS, value=lost), "0.1")
    )


@pytest.mark.parametrize("rotation", ["Quaternion", "XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX"])
@pytest.mark.parametrize(("units", "scale", "lost"), [("Meters", 1, np.nan), ("Centimeters", 100, 0)])
def test_motive(tmp_path, rotation, units, scale, lost):
    bodies = read(tmp_path, motive(rotation, units, scale, lost, parents=scale > 1))
    assert list(bodies) == ["my quad"]
    assert_true_motion(bodies["my quad"])


def vicon(label, angles, unit, section="Objects"):
    axes = ",".join(["RX", "RY", "RZ", "RW"][: angles.shape[1]])
    return (
        f"{section}\n100\n,,{label},,,,,,\nFrame,Sub Frame,{axes},TX,TY,TZ\n"
        f",{f',{unit}' * angles.shape[1]},mm,mm,mm\n"
        + lines(FRAMES + 1, "0", lost_once(angles, 1000 * POSITIONS))
    )


MARKERS = "Trajectories\n100\n,,quad:a,,,\nFrame,Sub Frame,X,Y,Z\n,,mm,mm,mm\n" + "1,0,4,5,6\n" * 150 + "\n"
VICON = {
    "helical": vicon("Global Angle quad:quad", TURNS.as_rotvec(), "rad"),
    "quaternion": vicon("Global Angle (Quaternion) quad:quad", XYZW, ""),
    "euler": vicon("Global Angle (Euler XYZ) quad:quad", TURNS.as_euler("XYZ"), "rad"),
    "nexus": MARKERS + vicon("quad:root", TURNS.as_rotvec(degrees=True), "deg", "Segments") + "\n" + MARKERS,
}


@pytest.mark.parametrize("kind", VICON)
def test_vicon(tmp_path, kind):
    assert_true_motion(read(tmp_path, VICON[kind])["quad"])


def qualisys(headings=True, clock=True, lost=np.nan):
    block = np.hstack([1000 * POSITIONS, np.ones((6, 4)), TURNS.inv().as_matrix().reshape(6, 9)])
    columns = "\t".join(["X", "Y", "Z", "Roll", "Pitch", "Yaw", "Residual", *(f"Rot[{i}]" for i in range(9))])
    lead = [FRAMES + 1, TIMES] if clock else []
    return (
        "NO_OF_FRAMES\t6\nFREQUENCY\t100\nDATA_INCLUDED\t6D\nBODY_NAMES\tunseen\tquad\n"
        + ("Frame\tTime\t" * clock + f"unseen {columns}\t\tquad {columns}\t\n" if headings else "\n")
        + lines(*lead, np.full((6, 16), lost), "", lost_once(block, value=lost), "", separator="\t")
    )


@pytest.mark.parametrize("lost", [np.nan, 0])
@pytest.mark.parametrize("clock", [True, False])
@pytest.mark.parametrize("headings", [True, False])
def test_qualisys(tmp_path, headings, clock, lost):
    bodies = read(tmp_path, qualisys(headings, clock, lost))
    assert list(bodies) == ["quad"]
    assert_true_motion(bodies["quad"])


@pytest.mark.parametrize("clock", [True, False])
def test_qualisys_with_headings_for_one_body_only(tmp_path, clock):
    bodies = read(tmp_path, re.sub(r"\tquad X.*", "", qualisys(clock=clock)).replace("unseen X", "X"))
    assert list(bodies) == ["quad"]
    assert_true_motion(bodies["quad"])


@pytest.mark.parametrize("text", [motive(), VICON["helical"]], ids=["motive", "vicon"])
def test_an_export_saved_again_with_decimal_commas(tmp_path, text):
    (body,) = read(tmp_path, text.replace(",", ";").replace(".", ",")).values()
    assert_true_motion(body)


EPOCH = 1_700_000_000
NANOS = FRAMES * 10**7
POSE = lost_once(POSITIONS, XYZW, value=0)


def ros_columns(prefix, position="position", rotation="orientation"):
    return ",".join(
        [f"{prefix}.{position}.{a}" for a in "xyz"] + [f"{prefix}.{rotation}.{a}" for a in "xyzw"]
    )


TABLES = {
    "tum": lines(EPOCH + TIMES, POSE, separator=" "),
    "tum with commas": lines(EPOCH + TIMES, POSE, separator=", "),
    "tum with tabs and spaces": lines(EPOCH + TIMES, POSE, separator=" ").replace(" ", "\t", 1),
    "w first, in a comment": "# time [s] x y z qw qx qy qz\n"
    + lines(EPOCH + TIMES, lost_once(POSITIONS, WXYZ, value=0), separator=" "),
    "euroc": "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w,q_RS_x,q_RS_y,q_RS_z []\n"
    + lines(EPOCH * 10**9 + NANOS, lost_once(POSITIONS, WXYZ)),
    "old airsim": "TimeStamp\tPOS_X\tPOS_Y\tPOS_Z\tQ_W\tQ_X\tQ_Y\tQ_Z\tImageFile\n"
    + lines(EPOCH * 1000 + 10 * FRAMES, lost_once(POSITIONS, WXYZ), "a.png;b.png", separator="\t"),
    "rostopic odometry": f"%time,field.header.stamp,field.child_frame_id,{ros_columns('field.pose.pose')},"
    "field.twist.twist.linear.x\n" + lines("5", EPOCH * 10**9 + NANOS, "base", POSE, "9"),
    "rostopic unstamped": f"%time,field.header.stamp,{ros_columns('field.pose')}\n"
    + lines(EPOCH * 10**9 + NANOS, "0", POSE),
    "seconds and nanoseconds": f"Time,header.stamp.secs,header.stamp.nsecs,{ros_columns('pose')}\n"
    + lines("5", str(EPOCH), NANOS, POSE),
    "ros2 topic echo": lines(str(EPOCH), NANOS, "world", POSE),
    "units in names": "time_ms,x_mm,y_mm,z_mm,quat_w,quat_x,quat_y,quat_z\n"
    + lines(EPOCH * 1000 + 10 * FRAMES, lost_once(1000 * POSITIONS, WXYZ)),
    "units in a row": "Time,posX,posY,posZ,rotX,rotY,rotZ,rotW\ns,cm,cm,cm,,,,\n"
    + lines(EPOCH + TIMES, lost_once(100 * POSITIONS, XYZW)),
    "roll, pitch and yaw": "t,x,y,z,roll (deg),pitch (deg),yaw (deg)\n"
    + lines(EPOCH + TIMES, lost_once(POSITIONS, TURNS.as_euler("xyz", degrees=True))),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_of_one_body(tmp_path, kind):
    bodies = read(tmp_path, TABLES[kind])
    assert list(bodies) == ["body"]
    assert_true_motion(bodies["body"], start=EPOCH)


OTHER = np.hstack([-POSITIONS, XYZW])
TF = ros_columns("field.transforms0.transform", "translation", "rotation")
SEVERAL = {
    "rows": "t,name,x,y,z,qx,qy,qz,qw\n" + lines(TIMES, "Quad", POSE) + lines(TIMES, "rig", OTHER),
    "columns": f"t,{ros_columns('rig')},{ros_columns('Quad')}\n" + lines(TIMES, OTHER, POSE),
    "tf": f"%time,field.transforms0.header.stamp,field.transforms0.child_frame_id,{TF}\n"
    + lines("5", NANOS, "Quad", POSE)
    + lines("5", NANOS, "rig", OTHER),
}


@pytest.mark.parametrize("kind", SEVERAL)
def test_tables_of_several_bodies(tmp_path, kind):
    assert set(read(tmp_path, SEVERAL[kind])) == {"Quad", "rig"}
    assert_true_motion(read_trajectory(tmp_path / "log", "quad"))
    for body in (None, "quad2"):
        with pytest.raises(InputError, match=r"choose the body among .*rig"):
            read_trajectory(tmp_path / "log", body)


def test_px4_has_indexed_columns_w_first_and_microseconds(tmp_path, caplog):
    header = "timestamp,position[0],position[1],position[2],q[0],q[1],q[2],q[3],position_variance[0]\n"
    bodies = read(tmp_path, header + lines(63 * 10**6 + 10**4 * FRAMES, lost_once(POSITIONS, WXYZ), "0.1"))
    assert_true_motion(bodies["body"], start=63)
    assert not caplog.text


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        (f"%time,field.transforms0.header.frame_id,field.transforms0.child_frame_id,{TF}\n", [NANOS]),
        ("", ["0", NANOS]),
    ],
    ids=["ros1", "ros2"],
)
def test_an_echoed_child_of_two_parents_is_two_bodies(tmp_path, header, stamp):
    bodies = read(
        tmp_path, header + lines(*stamp, "map", "quad", POSE) + lines(*stamp, "odom", "quad", OTHER)
    )
    assert list(bodies) == ["quad@map", "quad@odom"]
    assert_true_motion(bodies["quad@map"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MARKERS, "holds no rigid body"),
        (motive().replace(",Rigid Body,", ",Marker,"), "holds no rigid body"),
        (motive(units="Cubits"), "unit 'cubits'"),
        (motive().replace(".", ","), "decimal commas"),
        (VICON["helical"].replace("100\n", "", 1), "frame rate"),
        ("TZ,TY,TX,RZ,RY,RX,Sub Frame,Frame\n" + lines(POSE, FRAMES), "reordered"),
        ("NO_OF_FRAMES\t6\nDATA_INCLUDED\t3D\n1\t2\t3\n", "6D data"),
        ("x,y,z,qx,qy,qz,qw\n" + lines(POSE), "no column holds the time"),
        ("t,x,y,z,qx,qy,qz,qw\n", "no valid pose"),
        ("t,x,y,z,qx\n" + lines(TIMES, POSITIONS, TIMES), "no pose log of a known kind"),
    ],
    ids=lambda value: value[:20],
)
def test_a_log_without_poses_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
