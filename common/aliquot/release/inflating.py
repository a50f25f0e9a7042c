"""A member's CSV travels as the archive holds it: one raw DEFLATE stream."""

import zlib
from collections.abc import Iterable, Iterator

_BLOCK_BYTES = 1 << 20


def inflate(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """In blocks of bounded size, however well the stream is compressed."""
    stream = zlib.decompressobj(-zlib.MAX_WBITS)
    for piece in pieces:
        if stream.eof:
            raise zlib.error("data follows the end of the stream")
        block = stream.decompress(piece, _BLOCK_BYTES)
        while block:
            yield block
            block = b"" if stream.eof else stream.decompress(stream.unconsumed_tail, _BLOCK_BYTES)
