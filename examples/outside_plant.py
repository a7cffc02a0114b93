"""A plant outside treeloop, written from docs/protocol.md with paho-mqtt and msgpack alone.

treeloop broker &
python examples/outside_plant.py &
treeloop run examples/outside-plant.toml --broker mqtt://127.0.0.1:1883
"""

import argparse
import random
import socket

import msgpack
import paho.mqtt.client as mqtt

parser = argparse.ArgumentParser(description="An outside plant for treeloop.")
parser.add_argument("--host", default="127.0.0.1")
parser.add_argument("--port", type=int, default=1883)
parser.add_argument("--loop", default="default")
parser.add_argument("--hide-state", action="store_true", help="report y alone, as hardware would")
arguments = parser.parse_args()
prefix = f"treeloop/{arguments.loop}/"
last = {"run": None, "step": None}
x = [0.0, 0.0]


def noise():
    return random.uniform(-0.01, 0.01)


def on_connect(client, userdata, flags, reason, properties):
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe(prefix + "sample")


def on_message(client, userdata, message):
    global last, x
    sample = msgpack.unpackb(message.payload)
    run, step = sample["run"], sample["step"]
    if (run, step) != (last["run"], last["step"]):  # a repeated question gets the same answer
        if step == 0:
            x = [0.0, 0.0]
        else:
            x = [1.2 * x[0] + 0.1 * x[1] + noise(), 0.9 * x[1] + sample["u"][0] + noise()]
        last = {"v": 1, "type": "measurement", "run": run, "step": step, "y": [x[0] + noise()]}
        if not arguments.hide_state:
            last["x"] = x
    client.publish(prefix + "measurement", msgpack.packb(last))


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect, client.on_message = on_connect, on_message
client.connect_async(arguments.host, arguments.port)
client.loop_forever(retry_first_connection=True)
