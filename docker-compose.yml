# The whole loop, one container each. docs/compose.md lists the variables.
#   TREELOOP_SCENARIO=cart-stick docker-compose up

x-node: &node
  build:
    context: .
    dockerfile: docker/Dockerfile
    args:
      PYTHON_IMAGE: ${TREELOOP_PYTHON_IMAGE:-python:3.12-slim}
  depends_on:
    broker:
      condition: service_healthy
  volumes:
    - ${TREELOOP_SCENARIOS:-./examples}:/scenarios:ro,z
  healthcheck:
    test: ["CMD-SHELL", "find /tmp/connected -newermt '-5 seconds' | grep -q ."]
    interval: 5s
    timeout: 5s
    retries: 3
    start_period: 30s
  restart: on-failure:10
  cap_drop: [ALL]
  logging: &logging
    driver: json-file # the engine's default may be one that has no such options
    options: {max-size: 10m, max-file: "3"}

services:
  broker:
    image: ${TREELOOP_MOSQUITTO_IMAGE:-eclipse-mosquitto:2}
    user: "1883:1883"
    volumes:
      - ./docker/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro,z
    healthcheck:
      test: ["CMD", "mosquitto_pub", "-h", "127.0.0.1", "-t", "health", "-n"]
      interval: 3s
      timeout: 3s
      retries: 10
    restart: on-failure:10
    cap_drop: [ALL]
    logging: *logging

  observer:
    <<: *node
    command: &arguments >-
      "${TREELOOP_SCENARIO:-demo}" --steps ${TREELOOP_STEPS:-0} ${TREELOOP_ARGS:-}
      --broker mqtt://broker:1883 --wait 0 --forever --health-file /tmp/connected
    entrypoint: [treeloop-observer, --wait-for-monitor]

  channel:
    <<: *node
    entrypoint: [treeloop-channel]
    command: *arguments

  controller:
    <<: *node
    entrypoint: [treeloop-controller]
    command: *arguments

  monitor:
    <<: *node
    entrypoint: [treeloop, monitor, --host, 0.0.0.0, --port, "8765"]
    command: *arguments
    user: "${TREELOOP_UID:-1000}:10001"
    environment:
      TREELOOP_RUNS: /runs
      TREELOOP_RUNS_ON_HOST: ${TREELOOP_RUNS:-./runs}
      TREELOOP_DASHBOARD_URL: http://127.0.0.1:${TREELOOP_PORT:-8765}/
    ports:
      - "127.0.0.1:${TREELOOP_PORT:-8765}:8765"
    volumes:
      - ${TREELOOP_SCENARIOS:-./examples}:/scenarios:ro,z
      - ${TREELOOP_RUNS:-./runs}:/runs:z
    stop_grace_period: 60s # the report of a long run takes a while
    depends_on:
      broker:
        condition: service_healthy
      runs-folder:
        condition: service_completed_successfully

  # Docker creates a missing host folder as root's. This opens it to the monitor, and exits.
  runs-folder:
    image: ${TREELOOP_MOSQUITTO_IMAGE:-eclipse-mosquitto:2}
    user: "0:0"
    network_mode: none
    entrypoint: [sh, /treeloop/runs-folder.sh, /runs, "${TREELOOP_UID:-1000}", "10001"]
    volumes:
      - ./docker:/treeloop:ro,z
      - ${TREELOOP_RUNS:-./runs}:/runs:z
