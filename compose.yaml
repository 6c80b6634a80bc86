# docker compose run --rm fuse-tests [NAME...]
services:
  fuse-tests:
    build:
      context: .
      dockerfile: docker/Dockerfile
      target: ${EVERFS_STAGE:-source}
      args:
        BASE_IMAGE: ${EVERFS_BASE_IMAGE:-debian:bookworm-slim}
        RUST_IMAGE: ${EVERFS_RUST_IMAGE:-rust:1.95-bookworm}
    image: everfs-fuse-tests
    devices:
      - /dev/fuse
    cap_add:
      - SYS_ADMIN
    # Docker's default AppArmor profile forbids mount(2).
    security_opt:
      - apparmor:unconfined
    network_mode: none
    volumes:
      - ./target/harness/docker:/results
