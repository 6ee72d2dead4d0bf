# shellcheck shell=dash
# Turns the loaded /etc/config/sdproxy into sdproxy's own configuration.

toml_quote() {
	printf '"%s"' "$(printf '%s' "$1" | sed 's/[\\"]/\\&/g' | tr -d '\000-\037')"
}

toml_item() {
	printf '%s, ' "$(toml_quote "$1")"
}

# device_of NETWORK also names a device for a network that is down, so that
# the proxy serves it as soon as it appears.
device_of() {
	local device
	network_get_device device "$1" || network_get_physdev device "$1" || device="br-$1"
	echo "$device"
}

toml_client() {
	case $1 in
	*[./:]* | private | links) toml_item "$1" ;;
	*) toml_item "$(device_of "$1")" ;;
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

# link_networks includes those that are links only because a mirror is on them.
link_networks() {
	{
		config_foreach print_option link network
		config_foreach print_option mirror to
	} | sort -u
}

print_link_section() {
	! option_is "$1" network "$2" || echo "$1"
}

link_section() {
	config_foreach print_link_section link "$1" | head -n 1
}

domain_of() {
	local domain section
	section=$(link_section "$1")
	[ -z "$section" ] || config_get domain "$section" domain
	printf '%s' "${domain:-$1.home.arpa}"
}

toml_rule() {
	option_is "$1" link "$2" || return 0
	echo '[[link.rule]]'
	toml_list "$1" clients each_word toml_client
	toml_list "$1" services each_word toml_item
	toml_list "$1" deny_services each_word toml_item
	toml_list "$1" instances each_text toml_item
	toml_list "$1" deny_instances each_text toml_item
}

toml_mirror() {
	local from
	option_is "$1" to "$2" || return 0
	config_get from "$1" from
	printf '[[link.mirror]]\nfrom = %s\n' "$(toml_quote "$(domain_of "$from")")"
	toml_list "$1" services each_word toml_item
	toml_list "$1" hosts each_word toml_item
}

toml_link() {
	local section
	section=$(link_section "$1")
	printf '\n[[link]]\ninterface = %s\ndomain = %s\n' "$(toml_quote "$(device_of "$1")")" "$(toml_quote "$(domain_of "$1")")"
	if [ -n "$section" ]; then
		toml_option "$section" host_domain
		config_foreach toml_rule rule "$1"
	else
		printf 'reverse = []\n[[link.rule]]\nservices = []\n' # only a mirror's target
	fi
	config_foreach toml_mirror mirror "$1"
}

# check_rule fails loudly, as a rule that is dropped would show everything.
check_rule() {
	local link
	config_get link "$1" link
	[ -n "$(link_section "$link")" ] || echo "a rule is for '$link', which is not the network of a link"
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
	for network in $(link_networks); do toml_link "$network"; done
}
