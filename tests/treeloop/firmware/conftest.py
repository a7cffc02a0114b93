import shutil

import pytest


@pytest.fixture
def gcc(need):
    need("compilers", shutil.which("gcc"), "gcc is not installed")


@pytest.fixture
def clang(need):
    need("compilers", shutil.which("clang"), "clang is not installed")


@pytest.fixture
def chip(need):
    tools = "arm-none-eabi-gcc", "qemu-system-arm"
    need("chip", all(map(shutil.which, tools)), f"{' or '.join(tools)} is not installed")
