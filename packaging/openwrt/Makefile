# For the OpenWrt SDK. It builds the checkout that it is in; see docs/reference/openwrt.md.
include $(TOPDIR)/rules.mk

SDPROXY_SOURCE:=$(realpath $(CURDIR)/../..)

PKG_NAME:=sdproxy
PKG_VERSION:=0.0.$(shell git -C $(SDPROXY_SOURCE) rev-list --count HEAD 2>/dev/null || echo 0)
PKG_RELEASE:=1

PKG_BUILD_DEPENDS:=golang/host
PKG_BUILD_PARALLEL:=1
PKG_BUILD_FLAGS:=no-mips16

GO_PKG:=github.com/sdproxy/sdproxy
GO_PKG_BUILD_PKG:=$(GO_PKG)/cmd/sdproxy
GO_PKG_LDFLAGS_X:=$(GO_PKG)/internal/daemon.stamped=$(PKG_VERSION)
GO_PKG_TAGS:=nethttpomithttp2
# What the program embeds.
GO_PKG_INSTALL_EXTRA:=config/reference.toml internal/report/status/page

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/golang/golang-package.mk

define Package/sdproxy
  SECTION:=net
  CATEGORY:=Network
  SUBMENU:=IP Addresses and Names
  TITLE:=Discovery Proxy (RFC 8766)
  DEPENDS:=$(GO_ARCH_DEPENDS)
  USERID:=sdproxy:sdproxy
endef

define Package/sdproxy/description
  Lets clients find printers and other devices on other subnets, by serving
  what Multicast DNS knows as ordinary DNS and as DNS Push.
endef

define Package/sdproxy/conffiles
/etc/config/sdproxy
endef

# An upgrade enables nothing, and former releases had no link for the shutdown.
define Package/sdproxy/postinst
#!/bin/sh
[ ! -L "$${IPKG_INSTROOT}/etc/rc.d/S80sdproxy" ] || ln -sf ../init.d/sdproxy "$${IPKG_INSTROOT}/etc/rc.d/K10sdproxy"
endef

define Build/Prepare
	git -C $(SDPROXY_SOURCE) archive HEAD | $(TAR) -C $(PKG_BUILD_DIR) -x
endef

define Build/Compile
	$(call GoPackage/Build/Compile)
	{ echo $(PKG_VERSION); $(MKHASH) sha256 $(GO_PKG_BUILD_BIN_DIR)/sdproxy; } >$(PKG_BUILD_DIR)/stamp
	cd $(PKG_BUILD_DIR) && $(GO_PKG_VARS) packaging/notices >NOTICES && gzip -9nf NOTICES
endef

define Package/sdproxy/install
	$(INSTALL_DIR) $(1)/usr/sbin $(1)/usr/share/sdproxy $(1)/etc/init.d $(1)/etc/config $(1)/lib/upgrade/keep.d
	$(INSTALL_DIR) $(1)/usr/share/nftables.d/table-pre $(1)/usr/share/nftables.d/chain-pre/forward
	$(INSTALL_BIN) $(GO_PKG_BUILD_BIN_DIR)/sdproxy $(1)/usr/sbin/sdproxy
	$(INSTALL_DATA) $(PKG_BUILD_DIR)/stamp $(1)/usr/share/sdproxy/stamp
	$(INSTALL_DATA) $(PKG_BUILD_DIR)/NOTICES.gz $(1)/usr/share/sdproxy/NOTICES.gz
	$(INSTALL_BIN) ./files/sdproxy.init $(1)/etc/init.d/sdproxy
	$(INSTALL_DATA) ./files/toml.sh $(1)/usr/share/sdproxy/toml.sh
	$(INSTALL_DATA) ./files/networks.sh $(1)/usr/share/sdproxy/networks.sh
	$(INSTALL_DATA) ./files/firewall.sh $(1)/usr/share/sdproxy/firewall.sh
	$(INSTALL_DATA) ./files/sets.sh $(1)/usr/share/sdproxy/sets.sh
	$(INSTALL_DATA) ./files/dnsmasq.sh $(1)/usr/share/sdproxy/dnsmasq.sh
	$(INSTALL_DATA) ./files/tunnels.sh $(1)/usr/share/sdproxy/tunnels.sh
	$(INSTALL_CONF) ./files/sdproxy.config $(1)/etc/config/sdproxy
	$(LN) /var/run/sdproxy/sets.nft $(1)/usr/share/nftables.d/table-pre/sdproxy.nft
	$(LN) /var/run/sdproxy/forward.nft $(1)/usr/share/nftables.d/chain-pre/forward/sdproxy.nft
	$(INSTALL_DATA) ./files/sdproxy.keep $(1)/lib/upgrade/keep.d/sdproxy
endef

$(eval $(call BuildPackage,sdproxy))
