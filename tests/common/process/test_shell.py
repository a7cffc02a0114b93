import asyncio
import socket

from treeloop.common.process.shell import run_async


def test_a_socket_that_closed_while_registered_does_not_end_the_loop():
    async def main():
        with socket.socket() as leftover:
            asyncio.get_running_loop().add_writer(leftover.fileno(), lambda: None)
        await asyncio.sleep(0.01)
        return "alive"

    assert run_async(main()) == "alive"
