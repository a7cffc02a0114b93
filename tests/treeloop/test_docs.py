"""The manual and the docstrings are complete, and agree with the product."""

import doctest
import hashlib
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import treeloop
from docs.tools.glossary import glossary
from docs.tools.pages import PAGES
from tests.support.vectors import published
from treeloop.common.coding.lattice import Lattice
from treeloop.common.protocol import wire
from treeloop.common.protocol.messages import MESSAGE_TYPES, Coded
from treeloop.common.scenario.validation import KEYS
from treeloop.observer.encoder import Encoder

ROOT = Path(__file__).parents[2]


def text_of(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.mark.slow
def test_docstring_examples_run():
    attempted = 0
    for module in pkgutil.walk_packages(treeloop.__path__, "treeloop."):
        if not module.name.endswith("__main__"):
            imported = importlib.import_module(module.name)
            result = doctest.testmod(imported, optionflags=doctest.ELLIPSIS)
            assert result.failed == 0, module.name
            attempted += result.attempted
    assert attempted > 80


PUBLIC = [
    getattr(module, name)
    for module in (treeloop, treeloop.theory)
    for name in module.__all__
    if name != "theory"
]


def undescribed(function, text):
    """The arguments that the text names neither in backticks nor at the start of an entry."""
    entries = " ".join(re.findall(r"^    ([\w, ]+):", text, re.M)).replace(",", "").split()
    names = set(inspect.signature(function).parameters) - {"self", *entries}
    return {name for name in names if f"`{name}`" not in text}


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__name__)
def test_each_public_name_has_its_arguments_and_an_example(thing):
    text = inspect.getdoc(thing)
    assert ">>> " in text
    if inspect.isfunction(thing):
        assert not undescribed(thing, text)
    elif thing.__name__ in ("StreamEncoder", "StreamDecoder", "ToeplitzCode", "Memoryless"):
        assert not undescribed(thing, text), "users build these themselves"
    for name, method in vars(thing).items():
        if inspect.isfunction(method) and not name.startswith("_"):
            assert method.__doc__ and not undescribed(method, inspect.getdoc(method)), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_that_a_page_names_exist(page):
    packages = "common|observer|channel|controller|treeloop|tests|benchmarks"
    named = re.findall(rf"`((?:{packages})/[\w/]+\.(?:py|json))`", page.read_text(encoding="utf-8"))
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_reference_has_each_public_name():
    listed = re.findall(r"\.\. auto\w+:: treeloop\.(\w+)", text_of("api.md"))
    assert sorted(listed) == sorted(treeloop.__all__)


def test_the_glossary_is_that_of_the_pages():
    assert text_of("glossary.md") == glossary(), "run `python -m docs.tools.glossary docs`"


def test_the_manual_stays_short():
    counted = (page for page in PAGES if page.name not in ("tutorial.md", "api.md"))
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in counted) <= 19_000


def test_every_key_field_and_column_is_documented():
    def missing(names, page):
        return [
            name
            for name in names
            if not re.search(rf"`(\[|\w+\.|{{[\w, ]*)?{name}\b", text_of(page))
        ]

    result = treeloop.simulate("scalar", steps=2)
    columns = [name + "1" * (values.ndim == 2) for name, values in result.columns.items()]
    frame = treeloop.simulate("scalar", steps=2, runs=2).to_frame().reset_index()
    by_run = [name for name in frame if not re.match(r"[xyu]1_", name)]
    assert missing([key.rpartition(".")[2] for key in KEYS], "scenarios.md") == []
    assert (
        missing([name for kind in MESSAGE_TYPES for name in kind.__struct_fields__], "protocol.md")
        == []
    )
    assert missing([*result.summary, *columns, *by_run], "results.md") == []


def test_the_protocols_vectors_follow_from_its_text_and_from_the_product():
    vectors = published("code")
    steps, code, digest = vectors["steps"], treeloop.ToeplitzCode(15, 5, seed=1), bytes(8)
    for block, rows in enumerate(vectors["rows"]):
        numbers = ((1, 8), (15, 4), (5, 4), (block, 8))
        label = b"treeloop-code-1" + b"".join(
            value.to_bytes(size, "little") for value, size in numbers
        )
        assert [byte % 32 for byte in hashlib.shake_128(label).digest(10)] == rows
    encoder = Encoder(code, 100)
    for t, step in enumerate(steps):
        bits = step["symbol"]
        for s in range(step["base"], t + 1):
            for i, row in enumerate(vectors["rows"][t - s]):
                bits ^= (row & steps[s]["symbol"]).bit_count() % 2 << 5 + i
        digest = hashlib.shake_128(digest + bytes([step["symbol"]])).digest(8)
        assert (bits.to_bytes(2, "little").hex(), digest.hex()) == (step["bits"], step["digest"])
        if step["base"]:
            assert encoder.acknowledge(2, bytes.fromhex(steps[1]["digest"]))
        assert encoder.encode(Lattice((5,), (1.1946916,)).quantize([step["y"]])) == bits
    sparse = treeloop.ToeplitzCode(6, 2, 1, 0.25).rows(2)
    assert [[row >> 2 * block & 3 for row in sparse] for block in (0, 1)] == vectors[
        "rows at n = 6, k = 2, seed 1, density 0.25"
    ]
    message = wire.decode("coded", bytes.fromhex(vectors["coded message of step 2, in run r1"]))
    assert message == Coded(run="r1", step=2, applied=(0,), base=0, bits=b"\x82\x03")
