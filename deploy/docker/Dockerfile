# From the top of the repository: docker build -f deploy/docker/Dockerfile -t rangecache:local .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 rangecache \
    && useradd --uid 10001 --gid 10001 --home-dir /var/lib/rangecache --shell /usr/sbin/nologin rangecache \
    && install -d -m 0700 -o 10001 -g 10001 /var/cache/rangecache /var/lib/rangecache
COPY --from=build /source/target/release/rangecache /usr/local/bin/
COPY LICENSE-* /usr/share/doc/rangecache/

# Variables, so that commands run in the container find the cache too. They beat a settings file.
# RANGECACHE_ORIGIN or a settings file must give an origin: URL mode is refused beyond loopback.
ENV RANGECACHE_LISTEN=0.0.0.0:7878
ENV RANGECACHE_ADMIN_LISTEN=0.0.0.0:7879
ENV RANGECACHE_CACHE_DIR=/var/cache/rangecache
ENV RANGECACHE_KEY_FILE=/var/lib/rangecache/key
ENV RANGECACHE_ADMIN_TOKEN_FILE=/var/lib/rangecache/admin-token

USER 10001:10001
# Two volumes, so that the key need not lie on the disk that it protects.
VOLUME ["/var/cache/rangecache", "/var/lib/rangecache"]
EXPOSE 7878 7879
HEALTHCHECK CMD ["curl", "-fsS", "--noproxy", "*", "http://127.0.0.1:7879/healthz"]
ENTRYPOINT ["rangecache"]
CMD ["serve"]
