# shellcheck shell=dash
# Turns the loaded /etc/config/sdproxy into sdproxy's own configuration.

SHARE_OPTIONS="from to services hosts deny_services instances deny_instances allow_printing"

toml_quote() {
	case $1 in
	*[!A-Za-z0-9_.-]*) printf '"%s"' "$(printf '%s' "$1" | sed 's/[\\"]/\\&/g' | tr -d '\000-\037')" ;;
	*) printf '"%s"' "$1" ;;
	esac
}

toml_item() {
	toml_quote "$1"
	printf ', '
}

toml_device() {
	toml_item "$(device_of "$1")"
}

toml_client() {
	case $1 in
	*[./:]* | private | links) toml_item "$1" ;;
	*) toml_device "$1" ;;
	esac
}

# each_word SECTION OPTION COMMAND takes a list, or an option with spaces.
each_word() {
	local words
	config_get words "$1" "$2"
	(
		set -f
		for word in $words; do "$3" "$word"; done
	)
}

# each_text SECTION OPTION COMMAND takes a list, or an option as one item.
each_text() {
	local items text
	items=$(config_list_foreach "$1" "$2" "$3")
	config_get text "$1" "$2"
	if [ -n "$items" ]; then printf '%s' "$items"; else "$3" "$text"; fi
}

# toml_list SECTION OPTION EACH ITEM prints the option if it is set.
toml_list() {
	local value
	config_get value "$1" "$2"
	[ -z "$value" ] || printf '%s = [%s]\n' "$2" "$("$3" "$1" "$2" "$4")"
}

toml_option() {
	local value
	config_get value "$1" "$2" "$3"
	[ -z "$value" ] || printf '%s = %s\n' "$2" "$(toml_quote "$value")"
}

print_link_section() {
	! option_is "$1" network "$2" || echo "$1"
}

link_section() {
	local found
	found=$(config_foreach print_link_section link "$1")
	echo "${found%%[[:space:]]*}"
}

domain_of() {
	local domain section
	section=$(link_section "$1")
	[ -z "$section" ] || config_get domain "$section" domain
	printf '%s' "${domain:-$1.home.arpa}"
}

toml_filters() {
	toml_list "$1" services each_word toml_item
	toml_list "$1" deny_services each_word toml_item
	toml_list "$1" instances each_text toml_item
	toml_list "$1" deny_instances each_text toml_item
}

toml_rule() {
	option_is "$1" link "$2" || return 0
	echo '[[link.rule]]'
	toml_list "$1" clients each_word toml_client
	toml_filters "$1"
}

toml_from() {
	printf 'from = %s\n' "$(toml_quote "$(domain_of "$(print_option "$1" from)")")"
}

toml_share() {
	printf '\n[[share]]\n'
	toml_from "$1"
	toml_list "$1" to each_word toml_device
	toml_filters "$1"
	toml_list "$1" hosts each_word toml_item
}

# is_closed NETWORK is true of a link without rules once there is a share. It
# would otherwise be open to every share's networks, and through dnsmasq to all.
is_closed() {
	[ -n "$SHARE_SOURCES" ] && [ -n "$(link_section "$1")" ] && ! is_among "$1" "$RULED_NETWORKS"
}

toml_mirror() {
	option_is "$1" to "$2" || return 0
	! is_closed "$(print_option "$1" from)" || return 0
	echo '[[link.mirror]]'
	toml_from "$1"
	toml_list "$1" services each_word toml_item
	toml_list "$1" hosts each_word toml_item
}

# A mirror of a closed link would be empty, so it becomes a share of the same.
toml_mirror_as_share() {
	is_closed "$(print_option "$1" from)" || return 0
	toml_share "$1"
	! option_is "$1" services "" || echo 'services = []'
	! option_is "$1" hosts "" || echo 'hosts = []'
}

# toml_access NETWORK prints a link's rules. Shares add their own.
toml_access() {
	if is_among "$1" "$SHARE_SOURCES"; then
		config_foreach toml_rule rule "$1"
	elif [ -z "$(link_section "$1")" ]; then
		printf 'reverse = []\n[[link.rule]]\nservices = []\n' # only a mirror's target
	elif is_closed "$1"; then
		printf '[[link.rule]]\nclients = [%s%s]\n' "$(toml_device "$1")" "$(each_word main clients toml_client)"
	else
		config_foreach toml_rule rule "$1"
	fi
}

toml_link() {
	local section
	section=$(link_section "$1")
	printf '\n[[link]]\ninterface = %s\ndomain = %s\n' "$(toml_quote "$(device_of "$1")")" "$(toml_quote "$(domain_of "$1")")"
	[ -z "$section" ] || toml_option "$section" host_domain
	toml_access "$1"
	config_foreach toml_mirror mirror "$1"
}

# check_rule fails loudly, as a rule that is dropped would show everything.
check_rule() {
	local link
	config_get link "$1" link
	[ -z "$(link_section "$link")" ] || return 0
	[ -n "$link" ] && is_among "$link" "$SHARE_SOURCES" && return 0
	echo "a rule is for '$link', which is not the network of a link"
}

# check_share refuses an unknown option, as a misspelt filter would show everything.
check_share() {
	local from to option
	config_get from "$1" from
	config_get to "$1" to
	case $from in "" | *[!A-Za-z0-9_.-]*) echo "a share is from '$from'; name one network, like 'iot'" ;; esac
	case $to in "" | *[!A-Za-z0-9_.\ -]*) echo "a share is to '$to'; name each network, like 'lan'" ;; esac
	for option in $(uci -q show "sdproxy.$1" | sed -n 's/^sdproxy\.[^.=]*\.\([A-Za-z0-9_]*\)=.*/\1/p' | words); do
		is_among "$option" "$SHARE_OPTIONS" || echo "a share has the unknown option '$option'; the options are: $SHARE_OPTIONS"
	done
}

# toml_config DNS_PORT PUSH_PORT DHCP_DOMAIN CLIENT_SUBNET
toml_config() {
	local clients network
	clients=$(each_word main clients toml_client)
	toml_option main hostname
	[ "$4" = 0 ] || echo 'trusted_resolvers = ["127.0.0.1"]'
	cat <<EOF
allow = ["127.0.0.1", "::1", "links", $clients]

[listen]
dns = ["127.0.0.1:$1"]
tls = [":$2"]

[enumeration]
domains = [$(toml_item "$3")]
subnets = [$clients]

[limits]
sessions = 256
sessions_per_address = 64
handshakes = 16
subscriptions = 1024
subscriptions_total = 4096
backlog_bytes = 131072
queries = 2048
questions = 1024
questions_per_address = 512
records = 5000
bytes = 1048576
records_per_name = 1000
bytes_per_name = 131072
EOF
	for network in $LINK_NETWORKS; do toml_link "$network"; done
	config_foreach toml_share share
	config_foreach toml_mirror_as_share mirror
}
