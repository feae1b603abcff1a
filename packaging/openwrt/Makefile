# UNTRIED: this recipe has not been built with OpenWrt's SDK, nor run on a device.
# Link this folder into the SDK as package/airmend. It builds the checkout that it lies in.
include $(TOPDIR)/rules.mk

PKG_NAME:=airmend
PKG_VERSION:=0.1.0
PKG_RELEASE:=1
PKG_LICENSE:=MIT OR Apache-2.0
PKG_BUILD_DEPENDS:=rust/host

CHECKOUT:=$(realpath $(CURDIR))/../..

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/rust/rust-package.mk

# OpenWrt builds the release profile for size alone, which makes the codec almost three times slower.
CARGO_PKG_PROFILE:=router

define Package/airmend
  SECTION:=net
  CATEGORY:=Network
  TITLE:=Forward error correction for live video over Wi-Fi
  DEPENDS:=$(RUST_ARCH_DEPENDS) +libpthread +nftables +kmod-nft-queue +kmod-nfnetlink-queue
endef

define Package/airmend/conffiles
/etc/airmend/airmend.toml
endef

define Build/Prepare
	$(INSTALL_DIR) $(PKG_BUILD_DIR)
	$(CP) $(CHECKOUT)/Cargo.toml $(CHECKOUT)/Cargo.lock $(CHECKOUT)/crates $(PKG_BUILD_DIR)
endef

define Build/Compile
	$(call Build/Compile/Cargo,crates/airmend,--no-default-features)
endef

define Package/airmend/install
	$(INSTALL_DIR) $(1)/usr/bin $(1)/etc/init.d $(1)/etc/airmend
	$(INSTALL_BIN) $(PKG_INSTALL_DIR)/bin/airmend $(1)/usr/bin
	$(INSTALL_BIN) ./files/airmend.init $(1)/etc/init.d/airmend
	$(INSTALL_CONF) $(CHECKOUT)/packaging/airmend.toml $(1)/etc/airmend
endef

$(eval $(call BuildPackage,airmend))
