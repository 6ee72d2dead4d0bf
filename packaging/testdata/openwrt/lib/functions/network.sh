# shellcheck shell=dash
# As netifd does, these name no layer 3 device for a network that is down, and
# no device at all for a tunnel that is down.

network_get_physdev() {
	local found
	found=$(uci -q get "network.$2.device") && eval "$1=\$found"
}
network_get_device() {
	[ ! -e "/tmp/down.$2" ] || return 1
	network_get_physdev "$@" && return
	[ "$(uci -q get "network.$2.proto")" = wireguard ] && eval "$1=\$2"
}
