# From the repository's root: docker build -f deploy/Dockerfile -t backsource .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked && strip target/release/backsource && mkdir /data

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /src/target/release/backsource /usr/local/bin/backsource
COPY --from=build --chown=65532:65532 /data /data
USER 65532:65532
ENV BACKSOURCE_LISTEN=0.0.0.0:8080 BACKSOURCE_ADMIN_LISTEN=0.0.0.0:9480 BACKSOURCE_DATA_DIR=/data
VOLUME /data
EXPOSE 8080 9480
ENTRYPOINT ["/usr/local/bin/backsource"]
CMD ["serve", "--config", "/etc/backsource/config.json"]
