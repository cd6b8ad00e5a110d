"""Reading and writing a file of any version."""

from typing import IO, Any

from tsbart_jax._storage import archive, version1
from tsbart_jax._storage.records import Encoder, decode


def write(
    file: IO[bytes],
    content: dict[str, Any],
    foreign: list[Any] | None = None,
    compress: bool = False,
) -> None:
    """Always in the current version."""
    encode = Encoder(foreign)
    archive.write(file, encode(content), encode.arrays, compress)


def read(file: IO[bytes], name: str, foreign: list[Any] | None = None) -> dict[str, Any]:
    """`name` is for messages."""
    with archive.blaming(name):
        container, header = archive.read_header(file, name)
        if header["version"] == 1:
            return decode(version1.from_file(container, header), {}, [])
        arrays = archive.read_arrays(container, header, header["arrays"])
        return decode(header["content"], arrays, foreign or [])
