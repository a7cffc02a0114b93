# Publishes the broker, for `treeloop change` or an outside device:
#   docker-compose -f docker-compose.yml -f docker/expose.yml up
services:
  broker:
    ports:
      - "${TREELOOP_BROKER_BIND:-127.0.0.1}:${TREELOOP_BROKER_PORT:-1883}:1883"
