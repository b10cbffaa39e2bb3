"""Read back what wandb recorded offline."""

import struct

_FILE_HEADER, _BLOCK = 7, 32768
_CHUNK_HEADER = struct.Struct("<IHB")  # Checksum, length and kind, as in LevelDB's log.
_WHOLE, _LAST = 1, 4


def read_offline_runs(folder, *more):
    """The group, exit code and logged names of each run under a folder, by the run's name."""
    from wandb.proto.wandb_internal_pb2 import Record

    runs = {}
    for path in sorted(folder.rglob("*.wandb")):
        records = [Record.FromString(content) for content in _contents(path.read_bytes())]
        start = next(record.run for record in records if record.HasField("run"))
        logged = {item.key or item.nested_key[0] for record in records for item in record.history.item}
        runs[start.display_name] = {
            **{name: getattr(start, name) for name in more},
            "group": start.run_group,
            "exit_code": next((record.exit.exit_code for record in records if record.HasField("exit")), None),
            "logged": {name for name in logged if not name.startswith("_")},
        }
    return runs


def _contents(log):
    position, content = _FILE_HEADER, b""
    while position + _CHUNK_HEADER.size <= len(log):
        _, length, kind = _CHUNK_HEADER.unpack_from(log, position)
        position += _CHUNK_HEADER.size + length
        content += log[position - length : position]
        if kind in (_WHOLE, _LAST):
            yield content
            content = b""
        if -position % _BLOCK < _CHUNK_HEADER.size:
            position += -position % _BLOCK
