# The `clear-auth` command in an image with no shell. It runs as a user other than root, and writes
# nowhere but to a folder store. Build it from the repository's root:
#
#   docker build -f examples/deploy/Dockerfile -t clear-auth .
#
# With `token_store = "/var/lib/clear-auth"` in config.toml, and the files readable by user 65532:
#
#   docker run --read-only --memory 512m --stop-timeout 120 -p 127.0.0.1:8288:8288 -p 127.0.0.1:8289:8289 \
#       -v /etc/clear-auth:/etc/clear-auth:ro -v clear-auth:/var/lib/clear-auth \
#       clear-auth serve --config /etc/clear-auth/config.toml --listen 0.0.0.0:8288 --allow-http \
#       --monitor-listen 0.0.0.0:8289

# Both images are Debian 13, so that the program finds the C library that it was linked against.
FROM docker.io/library/rust:1-trixie AS build
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
COPY benches benches
COPY src src
RUN cargo install --locked --features cli,postgres,redis --path . --root /out \
    && strip /out/bin/clear-auth \
    && mkdir -p /out/state/clear-auth

# This has the C library and the root certificates, and little else.
FROM gcr.io/distroless/cc-debian13:nonroot
COPY --from=build /out/bin/clear-auth /usr/local/bin/clear-auth
# A new volume that is mounted on /var/lib/clear-auth takes this folder's owner.
COPY --from=build --chown=65532:65532 /out/state/clear-auth /var/lib/clear-auth
# By number, because Kubernetes cannot check `runAsNonRoot` against a name.
USER 65532:65532
EXPOSE 8288 8289
ENTRYPOINT ["/usr/local/bin/clear-auth"]
CMD ["serve"]
