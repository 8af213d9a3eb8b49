# The Debian package. "make dist" sets the variables, and puts the built files in STAGE.
name: tiercache
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
priority: optional
maintainer: The tiercache project
description: |
  multi-tier file cache for object stores
  Keeps the blocks of files from S3, HTTP and XRootD in memory and on local
  disk, and serves them over HTTP, S3 and xroot, and as a mount.
depends: [passwd]
recommends: [ca-certificates, fuse3]
umask: 0o022
contents:
  - {src: "${STAGE}/tiercache", dst: /usr/bin/tiercache, expand: true}
  - {src: ../bin/tiercache, dst: /usr/sbin/mount.tiercache, type: symlink}
  - {src: deploy/debian/tiercache.yaml, dst: /etc/tiercache/tiercache.yaml, type: config|noreplace}
  - {src: deploy/*.service, dst: /usr/lib/systemd/system/}
  - {src: "${STAGE}/bash", dst: /usr/share/bash-completion/completions/tiercache, expand: true}
  - {src: "${STAGE}/zsh", dst: /usr/share/zsh/vendor-completions/_tiercache, expand: true}
  - {src: "${STAGE}/fish", dst: /usr/share/fish/vendor_completions.d/tiercache.fish, expand: true}
  - {src: "${STAGE}/tiercache.1.gz", dst: /usr/share/man/man1/tiercache.1.gz, expand: true}
  - {src: README.md, dst: /usr/share/doc/tiercache/README.md}
  - {src: docs, dst: /usr/share/doc/tiercache/docs, type: tree}
  - {src: deploy/*.service, dst: /usr/share/doc/tiercache/deploy/}
  - {src: deploy/engine.conf, dst: /usr/share/doc/tiercache/deploy/engine.conf}
  - {src: deploy/alerts.yaml, dst: /usr/share/doc/tiercache/deploy/alerts.yaml}
  - {src: deploy/cluster, dst: /usr/share/doc/tiercache/deploy/cluster, type: tree}
  - {src: deploy/helm, dst: /usr/share/doc/tiercache/deploy/helm, type: tree}
  - {src: deploy/replay, dst: /usr/share/doc/tiercache/deploy/replay, type: tree}
  - {src: policies/*.yaml, dst: /usr/share/doc/tiercache/policies/}
scripts:
  postinstall: deploy/debian/postinst
  preremove: deploy/debian/prerm
  postremove: deploy/debian/postrm
