name: sdproxy
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
maintainer: sdproxy maintainers <maintainers@sdproxy.example>
description: Discovery Proxy (RFC 8766), to find printers and other devices across subnets
ipk:
  fields:
    Require-User: sdproxy:sdproxy
contents:
  - {src: "${STAGE}/sdproxy", dst: /usr/sbin/sdproxy, expand: true, file_info: {mode: 0755}}
  - {src: "${STAGE}/NOTICES.gz", dst: /usr/share/sdproxy/NOTICES.gz, expand: true, file_info: {mode: 0644}}
  - {src: packaging/openwrt/files/sdproxy.init, dst: /etc/init.d/sdproxy, file_info: {mode: 0755}}
  - {src: packaging/openwrt/files/toml.sh, dst: /usr/share/sdproxy/toml.sh, file_info: {mode: 0644}}
  - {src: packaging/openwrt/files/sdproxy.config, dst: /etc/config/sdproxy, type: config|noreplace, file_info: {mode: 0600}}
  - {src: packaging/openwrt/files/capabilities.json, dst: /etc/capabilities/sdproxy.json, file_info: {mode: 0644}}
  - {src: packaging/openwrt/files/sdproxy.keep, dst: /lib/upgrade/keep.d/sdproxy, file_info: {mode: 0644}}
scripts:
  postinstall: packaging/openwrt/postinst
  preremove: packaging/openwrt/prerm
