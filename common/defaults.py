"""The defaults that the commands show. They stand apart so that `--help` loads nothing heavy."""

DEFAULT_SCENARIO = "cart-stick"
DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
DEFAULT_LOOP = "default"
BROKER_WAIT_S = 20.0
PEER_TIMEOUT_S = 60.0
