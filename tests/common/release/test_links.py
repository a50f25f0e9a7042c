import re
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aliquot.errors import AliquotError
from aliquot.release.inflating import inflate
from aliquot.release.links import Token, download_name, name_from_slug, slug_of


@given(st.text(min_size=1) | st.text("./%~2F\\", min_size=1))
def test_any_name_is_one_path_segment_and_a_plain_file_name(name):
    assert re.fullmatch(r"[A-Za-z0-9_~-]+", slug_of(name))
    assert name_from_slug(slug_of(name)) == name
    assert re.fullmatch(r"[a-z0-9_][a-z0-9_-]*-v2-effective\.csv", download_name(name, 2, "effective.csv"))


def test_a_token_survives_line_wrapping_and_hides_its_secret():
    token = Token("https://hub.example.org", "ab" * 32)
    text = token.encode()
    assert Token.decode(f" {text[:50]}\n{text[50:]}\n") == token
    assert "secret" not in repr(token)
    for wrong in ("", "aliquot1_abc", text[:40], text + "é"):
        with pytest.raises(AliquotError, match="token"):
            Token.decode(wrong)


@pytest.mark.parametrize("piece_bytes", [7, 1 << 20])
def test_inflating_gives_everything_in_bounded_blocks(piece_bytes):
    content = b"0" * ((3 << 20) + 5)
    stream = zlib.compress(content, wbits=-15)
    blocks = list(
        inflate(stream[start : start + piece_bytes] for start in range(0, len(stream), piece_bytes))
    )
    assert b"".join(blocks) == content
    assert max(map(len, blocks)) <= 1 << 20
