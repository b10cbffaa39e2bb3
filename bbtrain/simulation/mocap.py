"""A motion-capture log as OptiTrack Motive exports it: y up, millimetres, blank where a body is lost."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from bbtrain.runtime.geometry.rigid import quaternion_of, z_up_from
from bbtrain.simulation.scene import Scene

UP = "y"
DROPOUT_SECONDS = (0.02, 0.4)


def with_mocap_noise(
    rng: np.random.Generator, scene: Scene, times: np.ndarray, poses: np.ndarray
) -> np.ndarray:
    """Poses with the scene's noise, and NaN in its dropouts."""
    poses, shape = poses.copy(), (len(times), 3)
    poses[:, :3, 3] += rng.normal(0, scene.position_noise, shape)
    poses[:, :3, :3] @= Rotation.from_rotvec(rng.normal(0, scene.attitude_noise, shape)).as_matrix()
    for start in rng.uniform(times[0], times[-1], rng.poisson(scene.dropouts * np.ptp(times) / 60)):
        poses[(times > start) & (times < start + rng.uniform(*DROPOUT_SECONDS))] = np.nan
    return poses


def write_motive(path: Path, times: np.ndarray, rate: float, bodies: dict[str, np.ndarray]) -> None:
    turn, count = z_up_from(UP), len(bodies)
    columns = [np.arange(len(times)), times]
    for poses in bodies.values():
        poses = turn.T @ poses @ turn
        columns += [quaternion_of(poses), 1000 * poses[:, :3, 3]]
    header = [
        f"Format Version,1.23,Take Name,{path.parent.name},Take Notes,simulated,"
        f"Capture Frame Rate,{rate:.6f},Export Frame Rate,{rate:.6f},"
        f"Total Frames in Take,{len(times)},Total Exported Frames,{len(times)},"
        "Rotation Type,Quaternion,Length Units,Millimeters,Coordinate Space,Global",
        "",
        ",Type" + ",Rigid Body" * 7 * count,
        ",Name" + "".join(f",{name}" * 7 for name in bodies),
        ",ID" + "".join(f",{index + 1}" * 7 for index in range(count)),
        "," + (",Rotation" * 4 + ",Position" * 3) * count,
        "Frame,Time (Seconds)" + ",X,Y,Z,W,X,Y,Z" * count,
    ]
    row = "%d,%.6f" + (",%.6f" * 4 + ",%.3f" * 3) * count
    samples = "\n".join(row % tuple(values) for values in np.column_stack(columns).tolist())
    path.write_text("\n".join([*header, samples.replace("nan", ""), ""]), encoding="utf-8")
