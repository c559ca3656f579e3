# ORIGIN=https://example.com/files docker compose -f deploy/docker/compose.yaml up -d
name: rangecache
services:
  rangecache:
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    image: rangecache:local
    pull_policy: build
    environment:
      RANGECACHE_ORIGIN: ${ORIGIN:?set ORIGIN to the URL to cache}
      RANGECACHE_MAX_SIZE: 10GiB
    ports:
      - 127.0.0.1:7878:7878
      - 127.0.0.1:7879:7879
    volumes:
      - cache:/var/cache/rangecache
      - secrets:/var/lib/rangecache
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    stop_grace_period: 30s
volumes:
  cache:
  secrets:
