# shellcheck shell=dash
# DNS for the clients of a tunnel: through dnsmasq, or at a share's dns_address.

# is_tunnel DEVICE is false for a device that is missing.
is_tunnel() {
	case $(ip link show dev "$1" 2>/dev/null) in
	*POINTOPOINT*) return 0 ;;
	"" | *MULTICAST* | *LOOPBACK*) return 1 ;;
	esac
}

# lacks_subnet DEVICE is true if it has IPv4 addresses, and each is a /32.
lacks_subnet() {
	local addresses
	addresses=$(ip -o -4 address show dev "$1" 2>/dev/null)
	[ -n "$addresses" ] && ! echo "$addresses" | grep -qv '/32 '
}

# print_dnsmasq_conflict SECTION NETWORK DEVICE prints a remedy if that dnsmasq
# wants port 53 there too. It would not start once the proxy had the port.
print_dnsmasq_conflict() {
	local binds_each excluded
	config_get_bool binds_each "$1" nonwildcard 1
	config_get excluded "$1" notinterface
	if [ "$binds_each" = 0 ]; then
		echo "dnsmasq has port 53 on every address; set nonwildcard to 1 in /etc/config/dhcp"
	elif ! is_among "$2" "$excluded" && ! is_among "$3" "$excluded"; then
		echo "dnsmasq has port 53 there; add '$2' to notinterface in /etc/config/dhcp"
	fi
}

# print_obstacles ADDRESS NETWORK says why the proxy cannot have port 53 there.
print_obstacles() {
	local device
	device=$(device_of "$2")
	[ -x /sbin/ujail ] || echo "the service cannot have port 53; install the package procd-ujail"
	ip -o -4 address show | awk -v address="$1" -v device="$device" '
		{ sub("/.*", "", $4) }
		$4 == address && $2 != device { print $2 " has that address; give the one on " device }'
	(config_load dhcp && config_foreach print_dnsmasq_conflict dnsmasq "$2" "$device")
}

# check_dns_address SECTION
check_dns_address() {
	local address to
	config_get address "$1" dns_address
	config_get to "$1" to
	case $address in
	"") ;;
	0* | *[!0-9.]*) echo "a share has the dns_address '$address'; give the router's IPv4 address on its 'to'" ;;
	*) [ "$to" = "${to%% *}" ] || echo "a share with a dns_address is to '$to'; give that one network a share of its own" ;;
	esac
}

# print_dns_listener SECTION prints "ADDRESS@NETWORK".
print_dns_listener() {
	local address to obstacle
	config_get address "$1" dns_address
	config_get to "$1" to
	[ -n "$address" ] && [ -z "$(check_dns_address "$1")" ] || return 0
	obstacle=$(print_obstacles "$address" "$to" | sed -n 1p)
	if [ -z "$obstacle" ]; then echo "$address@$to"; else complain "dns_address '$address' is ignored: $obstacle"; fi
}

# find_dns_listeners sets the lists of where the proxy itself has port 53.
# shellcheck disable=SC2034 # the other parts read them
find_dns_listeners() {
	local listeners
	listeners=$(config_foreach print_dns_listener share)
	DNS_ADDRESSES=$(echo "$listeners" | cut -d @ -f 1 | words)
	DNS_NETWORKS=$(echo "$listeners" | cut -d @ -f 2 | words)
}

# warn_of_tunnels CLIENT_SUBNET
warn_of_tunnels() {
	local network device
	for network in $SHARE_TARGETS; do
		device=$(device_of "$network")
		if is_among "$network" "$DNS_NETWORKS" || ! is_tunnel "$device"; then
			continue
		elif lacks_subnet "$device"; then
			warn "'$network' has no multicast and no subnet, so dnsmasq shows it no share; set the share's dns_address in /etc/config/sdproxy"
		elif [ "$1" = 0 ]; then
			warn "'$network' has no multicast, and dnsmasq shows it no share; set client_subnet to 1 in /etc/config/sdproxy"
		fi
	done
}
