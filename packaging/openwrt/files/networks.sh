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
	awk '{ for (i = 1; i <= NF; i++) print $i }' | sort -u
}

# is_among WORD WORDS
is_among() {
	case " $2 " in *[[:space:]]"$1"[[:space:]]*) [ -n "$1" ] ;; *) return 1 ;; esac
}

# is_declared DOMAIN is true if a printer or a service has that domain.
is_declared() {
	[ -n "$1" ] && printf '%s\n' "$DECLARED_DOMAINS" | grep -qxF -e "$1"
}

print_source_network() {
	local from
	config_get from "$1" from
	is_declared "$from" || printf '%s\n' "$from"
}

# find_networks sets lists of words. LINK_NETWORKS includes those that are links
# only because a mirror is on them, or because they are shared.
# shellcheck disable=SC2034 # the other parts read them
find_networks() {
	local clients
	DECLARED_DOMAINS=$(config_foreach print_option printer domain; config_foreach print_option service domain) # one a line
	SHARE_SOURCES=$(config_foreach print_option share from)
	SHARE_TARGETS=$(config_foreach print_option share to; config_foreach print_option join to)
	RULED_NETWORKS=$(config_foreach print_option rule link)
	LINK_NETWORKS=$({
		config_foreach print_option link network
		config_foreach print_option mirror to
		config_foreach print_source_network share
	} | words)
	clients=$(print_option main clients && config_foreach print_option rule clients)
	# A client can also be a subnet or a keyword.
	ALL_NETWORKS=$(echo "$LINK_NETWORKS $SHARE_TARGETS $clients" | words | grep -v -e '[/:*]' -e '^[0-9.]*$' -e '^private$' -e '^links$')
}

is_network() {
	uci -q get "network.$1" >/dev/null
}

is_down() {
	local device
	! network_get_device device "$1" && is_network "$1"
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
	if ! is_network "$1" && is_among "$1" "$SHARE_SOURCES $SHARE_TARGETS"; then echo "$1"; else echo "br-$1"; fi
}
