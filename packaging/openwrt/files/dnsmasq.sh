# shellcheck shell=dash
# Has dnsmasq forward the proxy's zones, and disturbs it as little as possible.

# The default depends on the release: one directory, or one for each instance.
print_confdirs() {
	local dir
	config_get dir "$1" confdir
	if [ -n "$dir" ]; then echo "${dir%%,*}"; else echo /tmp/dnsmasq.d "/tmp/dnsmasq.$1.d"; fi
}

# set_dropin FILE installs dnsmasq's drop-in, or removes it if FILE is empty.
# dnsmasq is restarted only for a change.
set_dropin() {
	local dir dirs="" changed=""
	[ -z "$1" ] || dirs=$(config_load dhcp && config_foreach print_confdirs dnsmasq | tr '\n' ' ')
	# shellcheck disable=SC2013 # they are words
	for dir in $(cat "$RUN_DIR/confdirs" 2>/dev/null); do
		case " $dirs " in
		*" $dir "*) ;;
		*) rm -f "$dir/sdproxy.conf" && changed=1 ;;
		esac
	done
	for dir in $dirs; do
		cmp -s "$1" "$dir/sdproxy.conf" && continue
		mkdir -p "$dir" && cp "$1" "$dir/sdproxy.conf" && chmod 644 "$dir/sdproxy.conf" && changed=1
	done
	[ ! -d "$RUN_DIR" ] || echo "$dirs" >"$RUN_DIR/confdirs"
	# shellcheck disable=SC3023 # with our procd lock open, dnsmasq would not take its own
	[ -z "$changed" ] || restart_dnsmasq 1000>&-
}

# dnsmasq's own "stop" forgets which DHCP pools were probed for another server,
# and probing them again leaves the network without DNS for seconds.
restart_dnsmasq() {
	/etc/init.d/dnsmasq running 2>/dev/null || return 0
	if ubus call service delete '{"name":"dnsmasq"}'; then
		/etc/init.d/dnsmasq start
	else
		/etc/init.d/dnsmasq restart
	fi
}

# dnsmasq_has DIRECTIVE looks in the files that dnsmasq reads, apart from ours.
dnsmasq_has() {
	local file dir
	for dir in $(config_load dhcp && config_foreach print_confdirs dnsmasq); do
		for file in /etc/dnsmasq.conf "$dir"/*; do
			[ "${file##*/}" != sdproxy.conf ] && grep -qs "^[[:space:]]*$1" "$file" && return 0
		done
	done
	return 1
}

# dnsmasq does not start with add-subnet twice, which a test of the drop-in
# alone cannot show.
dnsmasq_adds_subnet() {
	[ -n "$(config_load dhcp && config_foreach print_option dnsmasq addsubnet)" ] || dnsmasq_has add-subnet
}

# directives FILE leaves out comments and order, which may differ by release.
directives() {
	grep -v '^#' "$1" | sort -u
}

# still_serves OLD NEW SETTINGS reports whether a drop-in can stay. While the
# settings are the same, lines go only because a network is down. They do no
# harm, and will be needed again.
still_serves() {
	[ -f "$1" ] || return 1
	if [ "$3" = "$(cat "$RUN_DIR/settings" 2>/dev/null)" ]; then
		! directives "$2" | grep -qvxF -f "$1"
	else
		[ "$(directives "$1")" = "$(directives "$2")" ]
	fi
}

# forward_zones FILE CLIENT_SUBNET tests the drop-in first, as one that dnsmasq
# rejects would take the whole network's DNS down.
forward_zones() {
	local problems settings dropin="$RUN_DIR/dnsmasq.conf" new="$RUN_DIR/dnsmasq.new"
	if problems=$("$PROG" resolver-config dnsmasq --config "$1" --client-subnet="$2" 2>&1 >"$new") &&
		problems=$(dnsmasq --test --conf-file="$new" 2>&1); then
		settings="$2 $(md5sum <"$1")"
		still_serves "$dropin" "$new" "$settings" || mv "$new" "$dropin"
		echo "$settings" >"$RUN_DIR/settings"
		set_dropin "$dropin"
	else
		complain "dnsmasq is not told of the zones: $problems"
	fi
}
