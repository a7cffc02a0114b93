# A login for each role, with random passwords, and the ACL:
#   docker-compose -f docker-compose.yml -f docker/secure.yml up
x-password: &password
  TREELOOP_MQTT_PASSWORD_FILE: /login/password

services:
  logins:
    image: ${TREELOOP_MOSQUITTO_IMAGE:-eclipse-mosquitto:2}
    user: "0:0"
    network_mode: none
    entrypoint: [sh, /treeloop/logins.sh]
    volumes:
      - ./docker:/treeloop:ro,z
      - broker-login:/logins/broker
      - observer-login:/logins/observer
      - channel-login:/logins/channel
      - controller-login:/logins/controller
      - monitor-login:/logins/monitor

  broker:
    volumes:
      - ./docker/mosquitto-secure.conf:/mosquitto/config/mosquitto.conf:ro,z
      - broker-login:/login:ro
    healthcheck:
      # The ACL grants this user no topic. It only proves that a login works.
      test:
        - CMD-SHELL
        - mosquitto_pub -h 127.0.0.1 -t health -n -u health -P "$$(cat /login/health/password)"
    depends_on:
      logins:
        condition: service_completed_successfully

  observer:
    environment: {<<: *password, TREELOOP_MQTT_USERNAME: observer}
    volumes: ["observer-login:/login:ro"]

  channel:
    environment: {<<: *password, TREELOOP_MQTT_USERNAME: channel}
    volumes: ["channel-login:/login:ro"]

  controller:
    environment: {<<: *password, TREELOOP_MQTT_USERNAME: controller}
    volumes: ["controller-login:/login:ro"]

  monitor:
    environment: {<<: *password, TREELOOP_MQTT_USERNAME: monitor}
    volumes: ["monitor-login:/login:ro"]

volumes:
  broker-login:
  observer-login:
  channel-login:
  controller-login:
  monitor-login:
