# shellcheck shell=dash
# As netifd does, these name no layer 3 device for a network that is down, and
# no device at all for a tunnel that is down.

eval "$(awk -F "'" '/^config/ { name = $2 } /option device/ { print "netifd_" name "_device=" $2 }' /etc/config/network)"

network_get_physdev() {
	case $2 in *[!a-z0-9_]*) return 1 ;; esac
	eval "$1=\$netifd_$2_device; [ -n \"\$$1\" ]"
}
network_get_device() {
	[ ! -e "/tmp/down.$2" ] || return 1
	network_get_physdev "$@" && return
	[ "$2" = wg0 ] && eval "$1=wg0"
}
