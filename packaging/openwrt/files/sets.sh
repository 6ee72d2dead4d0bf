# shellcheck shell=dash
# Puts the sets that the proxy fills for "open", and their rules, in firewall4's
# table. The package's two links in /usr/share/nftables.d lead to the files that
# are written here, in RAM. firewall4 skips a link that leads nowhere.

SETS="sdproxy_ports4 sdproxy_ports6 sdproxy_devices4 sdproxy_devices6"

print_opened_targets() {
	if option_is "$1" open ports || option_is "$1" open devices; then print_option "$1" to; fi
}

# opened_networks prints the targets of the shares that open.
opened_networks() {
	config_foreach print_opened_targets share | words
}

print_sets() {
	cat <<EOF
set sdproxy_ports4 { type ifname . ipv4_addr . inet_proto . inet_service; flags timeout; }
set sdproxy_ports6 { type ifname . ipv6_addr . inet_proto . inet_service; flags timeout; }
set sdproxy_devices4 { type ifname . ipv4_addr; flags timeout; }
set sdproxy_devices6 { type ifname . ipv6_addr; flags timeout; }
EOF
}

# is_quotable DEVICE is false for a name that nft may refuse, and the whole firewall with it.
is_quotable() {
	case ${1%\*} in "" | *[!A-Za-z0-9_.@+-]*) return 1 ;; esac
	[ ${#1} -le 15 ]
}

# print_set_rules NETWORKS leaves out those that face the Internet, as every
# other rule does. firewall4 itself deals with packets that start no connection.
print_set_rules() {
	local network device devices="" match
	for network in $1; do
		[ -n "$(zones_of "$network")" ] || continue
		device=$(device_of "$network")
		if is_quotable "$device"; then
			devices="$devices\"$device\", "
		else
			warn "not opening the firewall for '$network': give its device '$device' a name of at most 15 letters, digits and dashes"
		fi
	done
	[ -n "$devices" ] || return 0
	match="iifname { $devices} ct state new"
	cat <<EOF
$match iifname . ip daddr . meta l4proto . th dport @sdproxy_ports4 accept
$match iifname . ip6 daddr . meta l4proto . th dport @sdproxy_ports6 accept
$match iifname . ip daddr @sdproxy_devices4 accept
$match iifname . ip6 daddr @sdproxy_devices6 accept
EOF
}

# include_sets NETWORKS reloads the firewall itself, since the sets must be
# there before the proxy looks for them.
include_sets() {
	local rules
	rules=$(print_set_rules "$1")
	[ ! -e "$RUN_DIR/sets.nft" ] || [ "$rules" != "$(cat "$RUN_DIR/forward.nft")" ] || return 0
	print_sets >"$RUN_DIR/sets.nft"
	printf '%s\n' "$rules" >"$RUN_DIR/forward.nft"
	fw4 -q reload
}

# A reload of firewall4 keeps every set, and one that is in use cannot be deleted.
remove_sets() {
	local name
	[ -e "$RUN_DIR/sets.nft" ] || return 0
	rm -f "$RUN_DIR/forward.nft" "$RUN_DIR/sets.nft"
	fw4 -q reload
	for name in $SETS; do nft delete set inet fw4 "$name" 2>/dev/null; done
}
