name: sdproxy
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
priority: optional
maintainer: sdproxy maintainers <maintainers@sdproxy.example>
description: |-
  Discovery Proxy, to find devices across subnets
  sdproxy listens to Multicast DNS on each link and serves what it finds as
  ordinary DNS and as live DNS Push (RFC 8766, RFC 8765).
depends: [adduser, init-system-helpers (>= 1.54)]
contents:
  - {src: "${STAGE}/sdproxy", dst: /usr/bin/sdproxy, expand: true, file_info: {mode: 0755}}
  - {src: packaging/debian/sdproxy.toml, dst: /etc/sdproxy/sdproxy.toml, type: config|noreplace, file_info: {mode: 0644}}
  - {src: packaging/debian/sdproxy.service, dst: /lib/systemd/system/sdproxy.service, file_info: {mode: 0644}}
  - {src: packaging/debian/sdproxy-grant, dst: /usr/sbin/sdproxy-grant, file_info: {mode: 0755}}
  - {src: packaging/debian/grants/*.conf, dst: /usr/share/sdproxy/grants/, file_info: {mode: 0644}}
  - {src: packaging/debian/networkd.network, dst: /lib/systemd/network/05-sdproxy.network, file_info: {mode: 0644}}
  - {src: packaging/debian/networkmanager.conf, dst: /usr/lib/NetworkManager/conf.d/sdproxy.conf, file_info: {mode: 0644}}
  - {src: "${STAGE}/man/*.1.gz", dst: /usr/share/man/man1/, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/man/*.5.gz", dst: /usr/share/man/man5/, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/sdproxy-grant.8.gz", dst: /usr/share/man/man8/sdproxy-grant.8.gz, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/completions/sdproxy.bash", dst: /usr/share/bash-completion/completions/sdproxy, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/completions/sdproxy.zsh", dst: /usr/share/zsh/vendor-completions/_sdproxy, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/completions/sdproxy.fish", dst: /usr/share/fish/vendor_completions.d/sdproxy.fish, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/NOTICES.gz", dst: /usr/share/doc/sdproxy/NOTICES.gz, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/changelog.gz", dst: /usr/share/doc/sdproxy/changelog.gz, expand: true, file_info: {mode: 0644}}
  - {src: packaging/debian/copyright, dst: /usr/share/doc/sdproxy/copyright, file_info: {mode: 0644}}
  - {src: packaging/debian/lintian-overrides, dst: /usr/share/lintian/overrides/sdproxy, file_info: {mode: 0644}}
scripts:
  preinstall: packaging/debian/preinst
  postinstall: packaging/debian/postinst
  preremove: packaging/debian/prerm
  postremove: packaging/debian/postrm
