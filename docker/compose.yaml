# Tenure in front of a web server:  docker compose -f docker/compose.yaml up --build
# Put your own service in place of `app`.
version: "3.8"

services:
  tenure:
    image: ${TENURE_IMAGE:-tenure}
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      TENURE_ORIGIN: http://app
      TENURE_MEMORY: 256MiB
    ports:
      - "${PUBLISH:-8080}:3128"
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped

  app:
    image: ${APP_IMAGE:-nginx:alpine}
