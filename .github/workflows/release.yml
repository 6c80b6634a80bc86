name: Release

on:
  push:
    tags: ['v*']

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    # A binary runs with the C library that it was built on, or a newer one.
    container: debian:bookworm
    steps:
      - run: apt-get update && apt-get install -y --no-install-recommends ca-certificates git make
      - uses: actions/checkout@v4
      - run: make deb archive
      - name: The tag names the version
        run: test "$(target/release/everfs --version)" = "everfs ${GITHUB_REF_NAME#v}"
      - run: dpkg-name --destdir target/archive target/deb/everfs.deb
      - run: sha256sum -- *.deb *.tar.gz > SHA256SUMS
        working-directory: target/archive
      - uses: actions/upload-artifact@v4
        with:
          name: packages
          path: target/archive

  publish:
    needs: build
    runs-on: ubuntu-latest
    timeout-minutes: 10
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: packages
      - run: gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --verify-tag --generate-notes -- *
        env:
          GH_TOKEN: ${{ github.token }}
