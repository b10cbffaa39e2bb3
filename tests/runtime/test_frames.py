from fractions import Fraction

import av
import cv2
import numpy as np
import pytest

from bbtrain.formats.frames import open_frames
from bbtrain.formats.table import open_table
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.timestamps import read_stamps

MILLISECONDS = [0, 30, 70, 100, 200, 230, 290, 300]


def grey(level):
    return np.full((48, 64, 3), level, np.uint8)


def write_video(path, codec="libx264", damaged=()):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=30, width=64, height=48, time_base=Fraction(1, 1000))
        stream.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        for index, time in enumerate(MILLISECONDS):
            frame = av.VideoFrame.from_ndarray(grey(30 * index))
            frame.pts, frame.time_base = time, Fraction(1, 1000)
            for packet in stream.encode(frame):
                if index in damaged:
                    packet.update(bytes(packet.size))
                container.mux(packet)
        container.mux(stream.encode())
    return path


def write_images(folder, names):
    for index, name in enumerate(names):
        cv2.imwrite(str(folder / name), grey(30 * index))


def shades(frames):
    return [None if frame.image is None else round(frame.image.mean() / 30) for frame in frames]


@pytest.mark.parametrize("name", ["flight.mp4", "vol d'été.mkv"])
def test_a_video_gives_its_real_uneven_times(tmp_path, name):
    frames = open_frames(write_video(tmp_path / name))
    assert shades(frames) == list(range(8))
    assert [round(1000 * frame.time) for frame in frames] == MILLISECONDS
    np.testing.assert_allclose(1000 * frames.times(), MILLISECONDS)
    assert shades(frames.select(lambda index: index % 3 == 0)) == [0, 3, 6]


def test_a_damaged_frame_keeps_its_place(tmp_path):
    frames = list(open_frames(write_video(tmp_path / "flight.mkv", "mjpeg", damaged=[3])))
    assert shades(frames) == [0, 1, 2, None, 4, 5, 6, 7]
    assert frames[4].time == pytest.approx(0.2)


def test_listed_times_replace_a_videos_own_and_must_be_as_many(tmp_path):
    video = write_video(tmp_path / "flight.mp4")
    np.savetxt(tmp_path / "stamps.txt", 5 + np.arange(8))
    assert [frame.time for frame in open_frames(video, tmp_path / "stamps.txt")] == list(range(5, 13))
    np.savetxt(tmp_path / "stamps.txt", np.arange(7))
    with pytest.raises(InputError, match=r"7 times but .* 8 frames"):
        open_frames(video, tmp_path / "stamps.txt")


def test_a_folder_is_in_natural_order_and_a_broken_image_is_marked(tmp_path):
    write_images(tmp_path, ["frame2.png", "frame9.JPG", "frame10.png", "._frame1.png"])
    (tmp_path / "frame11.png").write_bytes(b"")
    assert shades(open_frames(tmp_path)) == [0, 1, 2, None]
    assert not open_frames(tmp_path).timed
    assert [frame.time for frame in open_frames(tmp_path, fps=4)] == [0, 0.25, 0.5, 0.75]


@pytest.mark.parametrize(
    "stems", [("1700000000.25", "1700000000.5"), ("1700000000250000000", "1700000000500000000")]
)
def test_images_named_by_their_time_carry_it(tmp_path, stems):
    write_images(tmp_path, [f"{stem}.png" for stem in stems])
    assert [frame.time - 1.7e9 for frame in open_frames(tmp_path)] == pytest.approx([0.25, 0.5], abs=1e-6)


def test_a_list_with_file_names_is_matched_by_name(tmp_path):
    write_images(tmp_path, ["a.png", "c.png"])
    (tmp_path / "rgb.txt").write_text("# timestamp filename\n3.5 rgb/c.png\n1.5 rgb/a.png\n2.5 rgb/b.png\n")
    assert open_frames(tmp_path, tmp_path / "rgb.txt").times().tolist() == [1.5, 3.5]


@pytest.mark.parametrize(
    "text",
    [
        "1700000000.25\n1700000000.5\n",
        "Camera 2\n\n1700000000.25\n1700000000.5\n",
        "t\n1700000000,25\n1700000000,5\n",
        "1700000000,25\n1700000000,5\n",
        "0 1700000000.25\n1 1700000000.5\n",
        "frame;T\n0;1700000000,25\n1;1700000000,5\n",
        "#timestamp [ns],filename\n1700000000250000000,a.png\n1700000000500000000,b.png\n",
        "2023-11-14 22:13:20.250\n2023-11-14 22:13:20.500\n",
    ],
)
def test_times_are_read_however_they_are_listed(tmp_path, text):
    (tmp_path / "stamps").write_text(text)
    np.testing.assert_allclose(
        read_stamps(open_table(tmp_path / "stamps")).times - 1.7e9, [0.25, 0.5], atol=1e-6
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n3\n2\n", "line 3: the time goes backwards"),
        ("image,t\na.png,1\nb.png,\n", "line 3: the time is missing"),
        ("1\nnan\n3\n", "line 2: the time is missing"),
        ("frame,t\n0,1\n1,\n2,3\n", "line 3: the time is missing"),
        ("0.5 7.5\n0.6 7.6\n", "several columns"),
        ("hello\n", "holds no times"),
    ],
)
def test_doubtful_times_are_refused(tmp_path, text, message):
    (tmp_path / "stamps").write_text(text)
    with pytest.raises(InputError, match=message):
        read_stamps(open_table(tmp_path / "stamps"))


@pytest.mark.parametrize("content", [b"", b"not a video", b"#EXTM3U\n#EXTINF:1,\nother.mp4\n"])
def test_what_is_no_video_is_refused_quietly(tmp_path, capfd, content):
    (tmp_path / "flight.mp4").write_bytes(content)
    with pytest.raises(InputError, match=r"flight\.mp4"):
        open_frames(tmp_path / "flight.mp4")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
def test_an_image_of_sixteen_bits_is_as_bright_however_many_it_uses(tmp_path, bits):
    ramp = np.arange(200, dtype=np.uint16).reshape(10, 20)
    cv2.imwrite(str(tmp_path / "frame.png"), ramp << bits - 8)
    (frame,) = open_frames(tmp_path)
    np.testing.assert_array_equal(frame.image, np.dstack([ramp] * 3).astype(np.uint8), strict=True)


def test_a_video_filmed_upright_is_turned_as_players_turn_it(tmp_path):
    data = write_video(tmp_path / "phone.mp4").read_bytes()
    matrix = data.index(b"tkhd") + 44
    quarter_turn = np.array([0, 1 << 16, 0, -1 << 16, 0], ">i4").tobytes()
    (tmp_path / "phone.mp4").write_bytes(data[:matrix] + quarter_turn + data[matrix + 20 :])
    assert {frame.image.shape for frame in open_frames(tmp_path / "phone.mp4")} == {(64, 48, 3)}
