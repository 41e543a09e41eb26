# This file has never been run. On Linux: docker compose -f deploy/compose.yaml up
services:
  kinewave:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    # The host's network keeps the service on loopback, with no proxy in a bin's path.
    network_mode: host
    init: true
    restart: unless-stopped
    shm_size: 128m
    ulimits:
      rtprio: 50
    volumes:
      - data:/data

volumes:
  data:
