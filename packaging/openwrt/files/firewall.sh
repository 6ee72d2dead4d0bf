# shellcheck shell=dash
# Turns the loaded /etc/config/sdproxy into firewall rules, in two steps.
# An opening is a line "PROTO PORT FROM [TO]" with networks, and with no TO for
# the router itself. TO can also be @ADDRESS. IGMP and MLD have the port "-",
# and udp4 is UDP over IPv4 alone.
# A rule has their zones, which can change at any time.

# IPP, LPD and raw, as in the set "printers".
PRINT_PORTS="631 515 9100"

# printer_openings SECTION DOMAIN NETWORKS opens the way to a declared printer,
# which can be behind any zone.
printer_openings() {
	local uri authority address port network
	[ "$(declared_domain "$1")" = "$2" ] || return 0
	config_get uri "$1" uri
	authority=${uri#*://}
	authority=${authority%%/*}
	case $authority in
	\[*\]*) address=${authority%%\]*} port=${authority##*\]} ;;
	*) address=${authority%%:*} port=${authority#"${authority%%:*}"} ;;
	esac
	address=${address#\[} port=${port#:}
	if ! printf '%s %s' "$address" "$port" | tr '\n' '?' | grep -qxE '([0-9.]+|[0-9A-Fa-f]*:[0-9A-Fa-f:.]+) [0-9]*'; then
		warn "not opening the firewall for the printer '$uri': write its address in the uri, or add a rule of your own"
		return 0
	fi
	for network in $3; do echo "tcp ${port:-631} $network @$address"; done
}

printing_openings() {
	local allowed from to port
	config_get_bool allowed "$1" allow_printing 0
	[ "$allowed" = 1 ] || return 0
	config_get from "$1" from
	config_foreach printer_openings printer "$(source_domain "$from")" "$(print_option "$1" to)"
	! is_declared "$from" || return 0
	for to in $(print_option "$1" to); do
		for port in $PRINT_PORTS; do echo "tcp $port $to $from"; done
	done
}

# A switch that snoops stops sending a group to a router that does not hear its
# IGMP and MLD queries, and so never answers them.
multicast_openings() {
	printf '%s\n' "udp 5353 $1" "igmp - $1" "mld - $1"
}

# names_ssdp SECTION takes the sets and their types in every spelling that the proxy does.
names_ssdp() {
	print_option "$1" services | words | sed '/^_/!s/-//g' |
		grep -qixE '(upnp|dlna|dial|roku|sonosupnp|_ssdp-(dlna|dial|roku|sonos|other)\._tcp)(\.local)?\.?'
}

# The proxy searches from port 1901. To the firewall, an answer to a multicast is a new connection.
ssdp_openings() {
	local network
	names_ssdp "$1" || return 0
	for network in $(print_option "$1" to); do echo "udp4 1900 $network"; done
	for network in $(print_source_network "$1"); do printf '%s\n' "udp4 1900 $network" "udp4 1901 $network"; done
}

wake_openings() {
	local wake network
	config_get_bool wake "$1" wake 0
	[ "$wake" = 1 ] || return 0
	for network in $(print_option "$1" to); do printf '%s\n' "udp4 7 $network" "udp4 9 $network"; done
}

# openings PUSH_PORT
openings() {
	local network
	for network in $ALL_NETWORKS; do
		! is_among "$network" "$LINK_NETWORKS $SHARE_TARGETS" || multicast_openings "$network"
		echo "tcp $1 $network"
	done
	for network in $DNS_NETWORKS; do printf '%s\n' "udp 53 $network" "tcp 53 $network"; done
	config_foreach printing_openings share
	config_foreach ssdp_openings share
	config_foreach ssdp_openings join
	config_foreach wake_openings share
}

# zone_has SECTION NETWORK DEVICE follows firewall4, where a device may end in a
# wildcard, and "!" makes an exception.
zone_has() {
	local - networks devices pattern included="" unlisted=""
	set -f
	config_get networks "$1" network
	config_get devices "$1" device
	is_among "$2" "$networks" && return 0
	is_among "!$2" "$networks" && return 1
	for pattern in $devices; do
		case $pattern in *+) pattern="${pattern%+}*" ;; esac
		# shellcheck disable=SC2254 # it is a pattern
		case "!$3" in $pattern) [ "${pattern#!}" = "$pattern" ] || return 1 ;; esac
		# shellcheck disable=SC2254
		case $3 in $pattern) included=1 ;; esac
		case $pattern in !*) unlisted=${unlisted:-in} ;; *) unlisted=out ;; esac
	done
	[ -n "$included" ] || [ "$unlisted" = in ]
}

# print_zone SECTION NETWORK DEVICE NAMED prints "MASQ NAME" for a zone of the
# network. NAMED is the zone that the network itself asks for, if any.
print_zone() {
	local name enabled masq
	config_get name "$1" name
	config_get_bool enabled "$1" enabled 1
	config_get_bool masq "$1" masq 0
	[ "$enabled" = 1 ] || return 0
	if [ "$name" = "$4" ] || zone_has "$1" "$2" "$3"; then echo "$masq $name"; fi
}

# zones_of NETWORK prints the zones that may be opened, or says why there are none.
zones_of() {
	local device named zones masq name
	device=$(device_of "$1")
	[ "$device" != lo ] || return 0
	named=$(uci -q get "network.$1.zone")
	zones=$(config_load firewall && config_foreach print_zone zone "$1" "$device" "$named")
	if [ -n "$zones" ]; then
		echo "$zones" | while read -r masq name; do
			case "$masq$name" in
			1* | 0wan*) warn "not opening the firewall for '$1': its zone '$name' faces the Internet" ;;
			*) echo "$name" ;;
			esac
		done
	elif is_network "$1"; then
		warn "not opening the firewall for '$1': it is in no zone; add it to one in /etc/config/firewall"
	else
		warn "not opening the firewall for '$1': it is neither a network nor a zone's device; check the name in /etc/config/network"
	fi
}

# rules_for FILE turns openings into lines of "PROTO PORT SRC [DEST DEVICE TO]".
# A zone can hold other networks, so a forwarding rule names its own two as well.
rules_for() {
	local table proto port from to src dest
	table=$(cut -d ' ' -f 3- "$1" | words | grep -v '^@' | while read -r from; do
		for src in $(zones_of "$from"); do echo "$from:$src"; done
	done)
	while read -r proto port from to; do
		for src in $table; do
			[ "${src%:*}" = "$from" ] || continue
			[ -n "$to" ] || echo "$proto $port ${src#*:}"
			case $to in @*) echo "$proto $port ${src#*:} * $(device_of "$from") $to" ;; esac
			for dest in $table; do
				[ "${dest%:*}" = "$to" ] || continue
				# With no addresses, the network would stand for its whole zone.
				is_down "$to" || echo "$proto $port ${src#*:} ${dest#*:} $(device_of "$from") $to"
			done
		done
	done <"$1" | sort -u
}

# add_protocol PROTO PORT
add_protocol() {
	case $1 in
	igmp)
		json_add_string proto igmp
		json_add_string family ipv4
		;;
	mld)
		json_add_string proto icmp
		json_add_string family ipv6
		json_add_string icmp_type "130 131 132 143"
		;;
	udp4)
		json_add_string proto udp
		json_add_string family ipv4
		json_add_string dest_port "$2"
		;;
	*)
		json_add_string proto "$1"
		json_add_string dest_port "$2"
		;;
	esac
}

# add_rules FILE puts rules in the service's data, where firewall4 reads them.
add_rules() {
	local proto port src dest device to
	procd_open_data
	json_add_array firewall
	while read -r proto port src dest device to; do
		json_add_object ""
		json_add_string type rule
		json_add_string src "$src"
		add_protocol "$proto" "$port"
		if [ -n "$dest" ]; then
			json_add_string dest "$dest"
			json_add_string device "$device"
			case $to in
			@*) json_add_string dest_ip "${to#@}" ;;
			*) ! is_network "$to" || json_add_string dest_ip "$to" ;;
			esac
		fi
		json_add_string target ACCEPT
		json_close_object
	done <"$1"
	json_close_array
	procd_close_data
}
