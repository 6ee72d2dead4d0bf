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
  - {src: "${STAGE}/stamp", dst: /usr/share/sdproxy/stamp, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/NOTICES.gz", dst: /usr/share/sdproxy/NOTICES.gz, expand: true, file_info: {mode: 0644}}
  - {src: packaging/openwrt/files/sdproxy.init, dst: /etc/init.d/sdproxy, file_info: {mode: 0755}}
  - {src: packaging/openwrt/files/toml.sh, dst: /usr/share/sdproxy/toml.sh, file_info: {mode: 0644}}
  - {src: packaging/openwrt/files/networks.sh, dst: /usr/share/sdproxy/networks.sh, file_info: {mode: 0644}}
  - {src: packaging/openwrt/files/firewall.sh, dst: /usr/share/sdproxy/firewall.sh, file_info: {mode: 0644}}
  - {src: packaging/openwrt/files/sets.sh, dst: /usr/share/sdproxy/sets.sh, file_info: {mode: 0644}}
  - {src: packaging/openwrt/files/dnsmasq.sh, dst: /usr/share/sdproxy/dnsmasq.sh, file_info: {mode: 0644}}
  - {src: packaging/openwrt/files/tunnels.sh, dst: /usr/share/sdproxy/tunnels.sh, file_info: {mode: 0644}}
  - {src: packaging/openwrt/files/sdproxy.config, dst: /etc/config/sdproxy, type: config|noreplace, file_info: {mode: 0600}}
  - {src: /var/run/sdproxy/sets.nft, dst: /usr/share/nftables.d/table-pre/sdproxy.nft, type: symlink}
  - {src: /var/run/sdproxy/forward.nft, dst: /usr/share/nftables.d/chain-pre/forward/sdproxy.nft, type: symlink}
  - {src: packaging/openwrt/files/sdproxy.keep, dst: /lib/upgrade/keep.d/sdproxy, file_info: {mode: 0644}}
  # What opkg would have recorded by itself. OpenWrt's scripts and sysupgrade read it.
  - {src: "${STAGE}/apk/sdproxy.list", dst: /lib/apk/packages/sdproxy.list, packager: apk, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/apk/sdproxy.rusers", dst: /lib/apk/packages/sdproxy.rusers, packager: apk, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/apk/sdproxy.conffiles", dst: /lib/apk/packages/sdproxy.conffiles, packager: apk, expand: true, file_info: {mode: 0644}}
  - {src: "${STAGE}/apk/sdproxy.conffiles_static", dst: /lib/apk/packages/sdproxy.conffiles_static, packager: apk, expand: true, file_info: {mode: 0644}}
overrides:
  ipk:
    scripts:
      postinstall: packaging/openwrt/postinst
      preremove: packaging/openwrt/prerm
# packaging/build appends apk's scripts, since nfpm expands no variable in their paths.
