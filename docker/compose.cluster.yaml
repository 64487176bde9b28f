# Three nodes in two racks, on ports 8081 to 8083, in front of a web server:
#   TENURE_CLUSTER_SECRET=$(openssl rand -hex 16) docker compose -f docker/compose.cluster.yaml up --build
# Put your own service in place of `app`.
version: "3.8"

x-node: &node
  image: ${TENURE_IMAGE:-tenure}
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    TENURE_ORIGIN: http://app
    TENURE_CLUSTER: nats://nats:4222
    TENURE_CLUSTER_SECRET: ${TENURE_CLUSTER_SECRET:?set it to a long random string}
    TENURE_PEER_LISTEN: 0.0.0.0:3129
    TENURE_DISK: /var/cache/tenure
  volumes: [/var/cache/tenure]
  networks: [default, cluster]
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped

services:
  node1:
    <<: *node
    command: --location rack1
    ports: ["${PUBLISH:-8081}:3128"]
  node2:
    <<: *node
    command: --location rack1
    ports: ["${PUBLISH:-8082}:3128"]
  node3:
    <<: *node
    command: --location rack2
    ports: ["${PUBLISH:-8083}:3128"]

  nats:
    image: ${NATS_IMAGE:-nats:2}
    command: -js -sd /data
    volumes: [/data]
    networks: [cluster]
    restart: unless-stopped

  app:
    image: ${APP_IMAGE:-nginx:alpine}

networks:
  cluster:
    internal: true
