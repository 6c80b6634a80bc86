# Runs the harness's scenarios. The last stage builds from source; `prebuilt` takes the binaries in docker/bin, and
# comes early so that a builder without BuildKit stops before it needs the Rust image.
ARG BASE_IMAGE=debian:bookworm-slim
ARG RUST_IMAGE=rust:1.95-bookworm

FROM ${BASE_IMAGE} AS runtime
COPY docker/packages.txt /opt/everfs/
RUN xargs -a /opt/everfs/packages.txt dpkg -s >/dev/null 2>&1 || { apt-get update \
    && xargs -a /opt/everfs/packages.txt apt-get install -y --no-install-recommends && rm -rf /var/lib/apt/lists/*; }
COPY harness/scenarios /opt/everfs/scenarios
# A volume is a real filesystem; the image's overlay lacks some renames and extended attributes.
VOLUME /scratch
ENV TMPDIR=/scratch PATH=/opt/everfs/bin:/usr/sbin:/usr/bin
ENTRYPOINT ["everfs-harness", "run", "--scenarios", "/opt/everfs/scenarios", "--results", "/results"]

FROM runtime AS prebuilt
# Not just docker/bin, which need not exist when this stage is only passed through.
COPY docker /opt/everfs

FROM ${RUST_IMAGE} AS build
ENV EVERFS_TOOLS=/opt/tools
WORKDIR /src
COPY Cargo.toml ./
COPY packaging/setup.sh packaging/as-root.sh packaging/
RUN packaging/setup.sh build pijul
COPY . .
RUN cargo build --workspace --locked

FROM runtime AS source
COPY --from=build /src/target/debug/everfs /src/target/debug/everfs-harness /opt/tools/bin/pijul /opt/everfs/bin/
