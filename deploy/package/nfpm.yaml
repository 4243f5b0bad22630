# `make package` sets the variables. They differ between the packages dfs and dfs-fdb.
name: ${NAME}
version: ${PACKAGE_VERSION}
version_schema: none
arch: ${GOARCH}
section: admin
maintainer: ${MAINTAINER}
license: Apache-2.0
description: |-
  distributed POSIX file system for compute clusters
  The services, the mount helper and the commands of dfs. The package dfs is
  static and keeps metadata on one head; dfs-fdb can also keep it in FoundationDB.
conflicts: ["${OTHER}"]
recommends: [fuse3]
umask: 0o022
contents:
  - {src: "${STAGE}/dfs", dst: /usr/bin/dfs, expand: true}
  - {src: ../bin/dfs, dst: /usr/sbin/mount.fuse.dfs, type: symlink}
  - {src: deploy/systemd/*.service, dst: /usr/lib/systemd/system/}
  - {dst: /etc/dfs, type: dir}
  - {src: deploy/systemd/dfs.env, dst: /etc/dfs/dfs.env, type: config|noreplace}
  - {src: "${STAGE}/dfs.1.gz", dst: /usr/share/man/man1/dfs.1.gz, expand: true}
  - {src: "${STAGE}/dfs.bash", dst: /usr/share/bash-completion/completions/dfs, expand: true}
  - {src: "${STAGE}/dfs.zsh", dst: /usr/share/zsh/vendor-completions/_dfs, expand: true, packager: deb}
  - {src: "${STAGE}/dfs.zsh", dst: /usr/share/zsh/site-functions/_dfs, expand: true, packager: rpm}
  - {dst: /usr/share/dfs, type: dir}
  - {src: deploy/prometheus.yml, dst: /usr/share/dfs/prometheus.yml}
  - {src: deploy/alerts.yml, dst: /usr/share/dfs/alerts.yml}
  - {src: deploy/grafana, dst: /usr/share/dfs/grafana, type: tree}
  - {src: docs, dst: /usr/share/doc/dfs, type: tree}
  - {src: LICENSE, dst: /usr/share/doc/dfs/copyright}
scripts:
  postinstall: deploy/package/postinstall
  preremove: deploy/package/preremove
  postremove: deploy/package/postremove
overrides:
  deb:
    depends: [passwd, "${DEB_LIBC}", "${DEB_FDB}"]
    replaces: ["${OTHER}"]
  rpm:
    depends: [shadow-utils, "${RPM_LIBC}", "${RPM_FDB}"]
