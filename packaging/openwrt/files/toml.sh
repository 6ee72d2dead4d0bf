# shellcheck shell=dash
# Turns the loaded /etc/config/sdproxy into sdproxy's own configuration.

SHARE_OPTIONS="from to devices deny_devices services hosts deny_services instances deny_instances suffix open address wake dns_address allow_printing"
JOIN_OPTIONS="invitation name to keep_names devices deny_devices services hosts deny_services instances deny_instances"
PRINTER_OPTIONS="domain network uri name pin"
SERVICE_OPTIONS="domain network name type subtypes host addresses port txt check"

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

# toml_flag SECTION OPTION prints the option if it is on.
toml_flag() {
	local value
	config_get_bool value "$1" "$2" 0
	[ "$value" = 0 ] || echo "$2 = true"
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

# source_domain FROM takes a network, or the domain of a printer or a service.
source_domain() {
	if is_declared "$1"; then printf '%s' "$1"; else domain_of "$1"; fi
}

# declared_domain SECTION
declared_domain() {
	local domain
	config_get domain "$1" domain
	printf '%s' "${domain:-$(domain_of "$(print_option "$1" network)")}"
}

# is_own_domain DOMAIN is true of a declared domain that is no link's.
is_own_domain() {
	local network
	is_declared "$1" || return 1
	for network in $LINK_NETWORKS; do
		[ "$(domain_of "$network")" != "$1" ] || return 1
	done
}

toml_filters() {
	toml_list "$1" devices each_text toml_item
	toml_list "$1" deny_devices each_text toml_item
	toml_list "$1" services each_word toml_item
	toml_list "$1" deny_services each_word toml_item
	toml_list "$1" instances each_text toml_item
	toml_list "$1" deny_instances each_text toml_item
}

# toml_rule SECTION LINK [TABLE]
toml_rule() {
	option_is "$1" link "$2" || return 0
	echo "[[${3:-link}.rule]]"
	toml_list "$1" clients each_word toml_client
	toml_filters "$1"
}

toml_from() {
	printf 'from = %s\n' "$(toml_quote "$(source_domain "$(print_option "$1" from)")")"
}

toml_share() {
	printf '\n[[share]]\n'
	toml_from "$1"
	toml_list "$1" to each_word toml_device
	toml_filters "$1"
	toml_list "$1" hosts each_word toml_item
	toml_option "$1" suffix
}

# toml_share_section adds the options that a mirror lacks.
toml_share_section() {
	toml_share "$1"
	toml_option "$1" open
	toml_option "$1" address
	toml_flag "$1" wake
}

toml_join() {
	printf '\n[[join]]\n'
	toml_option "$1" invitation
	toml_option "$1" name
	toml_list "$1" to each_word toml_device
	toml_flag "$1" keep_names
	toml_filters "$1"
	toml_list "$1" hosts each_word toml_item
}

# is_closed SOURCE is true of a link or a declared domain without rules once there is a
# share or a join. It would otherwise be open to their networks, and through dnsmasq to all.
is_closed() {
	[ -n "$SHARE_TARGETS" ] || return 1
	! is_among "$1" "$RULED_NETWORKS" || return 1
	[ -n "$(link_section "$1")" ] || is_declared "$1"
}

toml_mirror() {
	option_is "$1" to "$2" || return 0
	! is_closed "$(print_option "$1" from)" || return 0
	echo '[[link.mirror]]'
	toml_from "$1"
	toml_list "$1" services each_word toml_item
	toml_list "$1" hosts each_word toml_item
	toml_option "$1" suffix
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

# toml_domain_access SECTION TABLE prints the rules of a domain that is no link's,
# under its first entry.
toml_domain_access() {
	local domain
	config_get domain "$1" domain
	case $DOMAINS_DONE in *"<$domain>"*) return 0 ;; esac
	DOMAINS_DONE="$DOMAINS_DONE<$domain>"
	is_own_domain "$domain" || return 0
	if is_closed "$domain" && ! is_among "$domain" "$SHARE_SOURCES"; then
		echo "[[$2.rule]]"
		toml_list main clients each_word toml_client
		! option_is main clients "" || echo 'services = []'
	else
		config_foreach toml_rule rule "$domain" "$2"
	fi
}

toml_printer() {
	printf '\n[[printer]]\ndomain = %s\n' "$(toml_quote "$(declared_domain "$1")")"
	toml_option "$1" uri
	toml_option "$1" name
	toml_option "$1" pin
	toml_domain_access "$1" printer
}

toml_service() {
	printf '\n[[service]]\ndomain = %s\n' "$(toml_quote "$(declared_domain "$1")")"
	toml_option "$1" name
	toml_option "$1" type
	toml_list "$1" subtypes each_word toml_item
	toml_option "$1" host
	toml_list "$1" addresses each_word toml_item
	printf 'port = %s\n' "$(print_option "$1" port)" # check_service has seen that it is a number
	toml_list "$1" txt each_text toml_item
	toml_flag "$1" check
	toml_domain_access "$1" service
}

# check_rule fails loudly, as a rule that is dropped would show everything.
check_rule() {
	local link
	config_get link "$1" link
	[ -z "$(link_section "$link")" ] || return 0
	is_own_domain "$link" && return 0
	! is_declared "$link" && is_among "$link" "$SHARE_SOURCES" && return 0
	echo "a rule is for '$link', which is not the network of a link"
}

check_share() {
	local from to
	config_get from "$1" from
	config_get to "$1" to
	case $from in "" | *[!A-Za-z0-9_.-]*) echo "a share is from '$from'; name one network, like 'iot'" ;; esac
	case $to in "" | *[!A-Za-z0-9_.\ -]*) echo "a share is to '$to'; name each network, like 'lan'" ;; esac
	check_dns_address "$1"
	check_options "$1" share "$SHARE_OPTIONS"
}

# The proxy would not refuse a mirror that has become a share, but its ports would stay shut.
check_mirror() {
	! names_ssdp "$1" || echo "a mirror has the services '$(print_option "$1" services)', but carries no SSDP; make it a share"
}

# check_join requires "to", as the service may not make an interface.
check_join() {
	local to
	config_get to "$1" to
	case $to in "" | *[!A-Za-z0-9_.\ -]*) echo "a join is to '$to'; name each network, like 'lan'" ;; esac
	check_options "$1" join "$JOIN_OPTIONS"
}

# check_options SECTION TYPE OPTIONS refuses an unknown option, as a misspelt
# filter would show everything, and a misspelt pin would trust anyone.
check_options() {
	local option
	for option in $(uci -q show "sdproxy.$1" | sed -n 's/^sdproxy\.[^.=]*\.\([A-Za-z0-9_]*\)=.*/\1/p' | words); do
		is_among "$option" "$3" || echo "a $2 has the unknown option '$option'; the options are: $3"
	done
}

# check_domain SECTION TYPE
check_domain() {
	local domain network
	config_get domain "$1" domain
	config_get network "$1" network
	if [ -z "$network" ]; then
		case $domain in *.*) ;; *) echo "a $2 has the domain '$domain'; set a domain like 'far.home.arpa', or a network" ;; esac
	elif [ -n "$domain" ]; then
		echo "a $2 has both a domain and a network; remove one"
	elif [ -z "$(link_section "$network")" ] && ! is_among "$network" "$SHARE_SOURCES"; then
		echo "a $2 is on '$network', which is neither a link nor shared; add a share from it, or set a domain instead"
	fi
}

check_printer() {
	check_domain "$1" printer
	check_options "$1" printer "$PRINTER_OPTIONS"
}

check_service() {
	local port
	config_get port "$1" port
	case $port in "" | 0?* | *[!0-9]*) echo "a service has the port '$port'; set a number, like '80'" ;; esac
	check_domain "$1" service
	check_options "$1" service "$SERVICE_OPTIONS"
}

# check_sections prints what is wrong, if anything.
check_sections() {
	local kind
	for kind in rule share mirror join printer service; do config_foreach "check_$kind" "$kind"; done
}

# toml_config DNS_PORT PUSH_PORT DHCP_DOMAIN CLIENT_SUBNET
toml_config() {
	local clients network address DOMAINS_DONE=""
	clients=$(each_word main clients toml_client)
	toml_option main hostname
	[ "$4" = 0 ] || echo 'trusted_resolvers = ["127.0.0.1"]'
	cat <<EOF
allow = ["127.0.0.1", "::1", "links", $clients]

[listen]
dns = ["127.0.0.1:$1", $(for address in $DNS_ADDRESSES; do toml_item "$address:53"; done)]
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
	[ -z "$(opened_networks)" ] || printf '\n[firewall]\ntable = "inet fw4"\n'
	for network in $LINK_NETWORKS; do toml_link "$network"; done
	config_foreach toml_printer printer
	config_foreach toml_service service
	config_foreach toml_share_section share
	config_foreach toml_mirror_as_share mirror
	config_foreach toml_join join
}
