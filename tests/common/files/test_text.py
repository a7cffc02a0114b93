"""Bytes to text, in the encodings in which people save."""

import logging

import pytest

from treeloop.common.files.text import decode_text

LOG = "Zähler;rtt_µs\n" + "".join(f"{i};{i % 7},5\n" for i in range(300))
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.fixture(autouse=True)
def warnings_are_heard(caplog, monkeypatch):
    """Whatever other tests have done to the logger."""
    monkeypatch.setattr(logging.getLogger("treeloop"), "propagate", True)
    caplog.set_level(logging.WARNING, "treeloop")


@pytest.mark.parametrize("zeros", [0, 4, 512])
@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_a_file_gives_its_text_also_with_zeros_at_its_end(encoding, zeros, caplog):
    data = LOG.replace("\n", "\r\n").encode(encoding) + bytes(zeros)
    assert decode_text(data).rstrip("\0") == LOG
    assert ("not in UTF-8" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize("text", ["0\n1→\n", "pwÅngström", 'name = "ẋ 角度"\n', "plain", ""])
def test_utf_8_is_never_taken_for_anything_else(text, caplog):
    assert decode_text(text.encode()) == text and not caplog.text
