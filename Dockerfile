FROM rust:1.95-bookworm AS build
WORKDIR /source
# .dockerignore lists what comes in.
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --release --locked --package pausegate --no-default-features \
    && install -D target/release/pausegate /out/bin/pausegate \
    && mkdir -p /out/state/archive

# glibc and CA certificates, and no shell.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /out/bin/pausegate /usr/local/bin/pausegate
# A volume mounted here takes this owner.
COPY --from=build --chown=65532:65532 /out/state /var/lib/pausegate
# By number, so that Kubernetes can tell that it is not root.
USER 65532:65532
ENV PAUSEGATE_CONFIG=/etc/pausegate/config/pausegate.toml
EXPOSE 8080
ENTRYPOINT ["/usr/local/bin/pausegate"]
CMD ["serve"]
