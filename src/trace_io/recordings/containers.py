"""The messages in ROS 1 bags, MCAP files and rosbag2 databases, front to back.

A recorder writes its index last, and other readers refuse a file without one. These need none,
so a bag that was cut short gives all that it holds.
"""

import bz2
import io
import sqlite3
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import lz4.frame

from trace_core.errors import InputError
from trace_io.packing import zstd
from trace_io.recordings.archives import Scratch, check_expansion
from trace_io.recordings.source import Report, silent

MAX_RECORD_BYTES = 512 * 2**20
_ZSTD_EXPANSION = 1000  #: a simulator's raw images compress very well

_ROS1, _MCAP, _SQLITE = b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n", b"SQLite format 3\0"
_ZSTD = b"\x28\xb5\x2f\xfd"
_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    b"bz2": bz2.BZ2Decompressor,
    b"lz4": lz4.frame.LZ4FrameDecompressor,
    b"zstd": zstd.ZstdDecompressor,
}
_DAMAGE = (
    *(EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError),
    *(sqlite3.Error, struct.error, zstd.ZstdError),
)


class BagMessage(NamedTuple):
    topic: str
    type: str  #: as the file spells it
    data: bytes  #: the serialised message
    ros1: bool  #: serialised as in ROS 1, not as CDR


class BagFile:
    """Iterates over a file's records, again and again. `damaged` says if any part was lost."""

    def __init__(self, path: Path, report: Report = silent) -> None:
        self.damaged = False
        self._path, self._report = path, report
        if self._magic().startswith(_ZSTD):
            self._inflate()
        if not self._magic().startswith((_ROS1, _MCAP, _SQLITE)):
            raise InputError(f"{path} is not a ROS 1 bag, an MCAP file or a rosbag2 database")

    def __iter__(self) -> Iterator[BagMessage]:
        magic = self._magic()
        try:
            with self._path.open("rb") as file:
                if magic.startswith(_ROS1):
                    file.seek(len(_ROS1))
                    yield from self._ros1(file, {})
                elif magic.startswith(_MCAP):
                    file.seek(len(_MCAP))
                    yield from self._mcap(file, {}, {})
                else:
                    yield from self._sqlite()
        except _DAMAGE:
            self.damaged = True

    def _magic(self) -> bytes:
        try:
            with self._path.open("rb") as file:
                return file.read(16)
        except OSError as error:
            raise InputError(f"cannot read {self._path}: {error.strerror}") from error

    def _inflate(self) -> None:
        """Switch to a temporary copy of a file that was compressed as a whole."""
        self._scratch = Scratch()
        packed, self._path = self._path, self._scratch.path / "bag"
        try:
            with zstd.open(packed) as source, self._path.open("wb") as target:
                while block := source.read1(2**20):
                    target.write(block)
                    check_expansion(packed, target.tell(), _ZSTD_EXPANSION)
                    self._report(f"unpacking {packed.name}: {target.tell() >> 20} MiB")
        except (EOFError, zstd.ZstdError):
            self.damaged = True
        except OSError as error:
            raise InputError(f"cannot unpack {packed} to {self._path}: {error}") from error

    def _chunk(self, records: Iterator[BagMessage]) -> Iterator[BagMessage]:
        """A chunk's records. Damage inside it does not cost the chunks that follow."""
        try:
            yield from records
        except _DAMAGE:
            self.damaged = True

    def _ros1(self, file: IO[bytes], topics: dict[bytes, tuple[str, str]]) -> Iterator[BagMessage]:
        def contents(data: bytes, compression: bytes) -> Iterator[BagMessage]:
            yield from self._ros1(io.BytesIO(_expand(data, compression)), topics)

        while _more(file):
            header = _ros1_fields(_sized(file, "<I"))
            op = header[b"op"][0] if header[b"op"] else 0
            if op == 5:
                (size,) = _unpack(file, "<I")
                # The chunk that was being written has no size yet, and runs to the end.
                data = _up_to(file, size or MAX_RECORD_BYTES)
                self.damaged |= len(data) != size
                yield from self._chunk(contents(data, header[b"compression"]))
                continue
            data = _sized(file, "<I")
            if op == 7:
                kind = _ros1_fields(data)[b"type"].decode()
                topics[header[b"conn"]] = header[b"topic"].decode(), kind
            elif op == 2:
                yield BagMessage(*topics[header[b"conn"]], data, True)
            elif op == 3:
                self.damaged |= not any(header[b"index_pos"])

    def _mcap(
        self, file: IO[bytes], schemas: dict[int, str], topics: dict[int, tuple[str, str, bool]]
    ) -> Iterator[BagMessage]:
        def contents(body: IO[bytes], whole: bool) -> Iterator[BagMessage]:
            *_, checksum = _unpack(body, "<QQQI")
            compression = _sized(body, "<I")
            data = _expand(_up_to(body, *_unpack(body, "<Q")), compression)
            if whole and checksum and zlib.crc32(data) != checksum:
                raise ValueError("wrong checksum")
            yield from self._mcap(io.BytesIO(data), schemas, topics)

        while _more(file):
            op, size = _unpack(file, "<BQ")
            data = _up_to(file, size)
            body = io.BytesIO(data)
            if op == 6:
                yield from self._chunk(contents(body, len(data) == size))
            if len(data) < size or op == 0:  # No record has that code: these are padding zeros.
                raise EOFError
            if op == 3:
                (schema,) = _unpack(body, "<H")
                schemas[schema] = _sized(body, "<I").decode()
            elif op == 4:
                channel, schema = _unpack(body, "<HH")
                topic, encoding = _sized(body, "<I").decode(), _sized(body, "<I")
                topics[channel] = topic, schemas.get(schema, ""), encoding == b"ros1"
            elif op == 5:
                topic, kind, ros1 = topics[_unpack(body, "<HIQQ")[0]]
                yield BagMessage(topic, kind, _message(body.read()), ros1)
            elif op in (2, 15):
                return
        self.damaged |= not isinstance(file, io.BytesIO)

    def _sqlite(self) -> Iterator[BagMessage]:
        journalled = self._path.with_name(self._path.name + "-wal").exists()
        address = self._path.absolute().as_uri() + ("?mode=ro" if journalled else "?immutable=1")
        with closing(sqlite3.connect(address, uri=True)) as database:
            # This makes SQLite read a file that is shorter than its header says.
            database.execute("PRAGMA writable_schema = ON")
            listed = database.execute("SELECT id, name, type FROM topics")
            topics = {key: (str(name), str(kind)) for key, name, kind in listed}
            # One query a row, since a cursor reads ahead and would lose the last whole one.
            query = "SELECT id, topic_id, data FROM messages WHERE id > ? ORDER BY id LIMIT 1"
            last = -1
            while row := database.execute(query, (last,)).fetchone():
                if row[0] <= last:
                    raise ValueError("rows out of order")
                last = row[0]
                yield BagMessage(*topics[row[1]], _message(bytes(memoryview(row[2]))), False)


def _up_to(file: IO[bytes], size: int) -> bytes:
    """`size` bytes, or as many as are left."""
    start = file.tell()
    left = file.seek(0, io.SEEK_END) - start
    file.seek(start)
    return _exactly(file, min(size, left))


def _more(file: IO[bytes]) -> bool:
    found = file.read(1)
    file.seek(-len(found), io.SEEK_CUR)
    return bool(found)


def _exactly(file: IO[bytes], size: int) -> bytes:
    data = file.read(size) if size <= MAX_RECORD_BYTES else b""
    if len(data) < size:
        raise EOFError
    return data


def _unpack(file: IO[bytes], layout: str) -> tuple[int, ...]:
    return struct.unpack(layout, _exactly(file, struct.calcsize(layout)))


def _sized(file: IO[bytes], layout: str) -> bytes:
    return _exactly(file, *_unpack(file, layout))


def _ros1_fields(data: bytes) -> dict[bytes, bytes]:
    fields, file = {}, io.BytesIO(data)
    while _more(file):
        name, value = _sized(file, "<I").split(b"=", 1)
        fields[name] = value
    return fields


def _expand(data: bytes, compression: bytes) -> bytes:
    """As much as can be decompressed, up to the limit on a record."""
    if compression in (b"", b"none"):
        return data
    return _DECOMPRESSORS[compression]().decompress(data, max_length=MAX_RECORD_BYTES)


def _message(data: bytes) -> bytes:
    """A message, which rosbag2 may have compressed by itself. A bad one fails when decoded."""
    with suppress(zstd.ZstdError):
        return _expand(data, b"zstd") if data.startswith(_ZSTD) else data
    return data
