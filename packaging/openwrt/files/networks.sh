# shellcheck shell=dash
# The networks that the loaded /etc/config/sdproxy names, and their devices.

option_is() {
	local value
	config_get value "$1" "$2"
	[ "$value" = "$3" ]
}

print_option() {
	local value
	config_get value "$1" "$2"
	printf '%s\n' "$value"
}

# words prints each word of its input once.
words() {
	tr -s ' \t' '\n' | grep . | sort -u
}

# is_among WORD WORDS
is_among() {
	printf '%s\n' "$2" | tr ' ' '\n' | grep -qxF -e "$1"
}

share_sources() {
	config_foreach print_option share from
}

share_networks() {
	{ share_sources && config_foreach print_option share to; } | words
}

# link_networks includes those that are links only because a mirror is on them,
# or because they are shared.
link_networks() {
	{
		config_foreach print_option link network
		config_foreach print_option mirror to
		share_sources
	} | words
}

# client_networks leaves out the clients that are not a network's name.
client_networks() {
	{ print_option main clients && config_foreach print_option rule clients; } |
		words | grep -v -e '[./:*]' -e '^private$' -e '^links$'
}

is_network() {
	uci -q get "network.$1" >/dev/null
}

is_down() {
	local device
	is_network "$1" && ! network_get_device device "$1"
}

# device_of NETWORK names the same device while the network is down, so that
# the proxy serves it as soon as it appears, and nothing changes in between.
device_of() {
	local device proto
	if network_get_device device "$1"; then
		echo "$device"
		return
	fi
	proto=$(uci -q get "network.$1.proto")
	case $proto in
	wireguard | amneziawg | vxlan | vxlan6) device=$1 ;;
	ppp | pppoe | pptp | l2tp | 6in4) device="$proto-$1" ;;
	*) network_get_physdev device "$1" || device=$(guess_device "$1") ;;
	esac
	echo "$device"
}

# A share may name a device that has no network, such as tailscale0.
guess_device() {
	if ! is_network "$1" && is_among "$1" "$(share_networks)"; then echo "$1"; else echo "br-$1"; fi
}

# is_tunnel DEVICE is false for a device that is missing.
is_tunnel() {
	case $(ip link show dev "$1" 2>/dev/null) in
	*POINTOPOINT*) return 0 ;;
	"" | *MULTICAST* | *LOOPBACK*) return 1 ;;
	esac
}
