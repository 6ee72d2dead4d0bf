# shellcheck shell=dash disable=SC1090
# Reads UCI files, which are valid shell. Sections of one name merge.

config_load() {
	sections="" serial=0 package=$1
	[ ! -f "/etc/config/$1" ] || . "/etc/config/$1"
}
config() {
	serial=$((serial + 1))
	section=${2:-cfg$package$serial}
	case "$sections " in *" $section "*) return ;; esac
	sections="$sections $section"
	eval "names=\$options_$section"
	for name in $names; do unset "uci_${section}_$name" "uci_${section}_${name}_n"; done
	eval "type_$section=\$1 options_$section="
}
option() { eval "uci_${section}_$1=\$2 options_$section=\"\$options_$section $1\""; }
list() {
	eval "n=\$((\${uci_${section}_$1_n:-0} + 1))"
	eval "uci_${section}_$1_n=$n uci_${section}_$1_$n=\$2"
	eval "option $1 \"\${uci_${section}_$1:+\$uci_${section}_$1 }\$2\""
}
config_get() { eval "$1=\${uci_$2_$3:-\$4}"; }
config_get_bool() { config_get "$@"; }
config_foreach() {
	local each_call="$1" each_type="$2" each
	shift 2
	for each in $sections; do
		if eval "[ \$type_$each = $each_type ]"; then "$each_call" "$each" "$@"; fi
	done
}
config_list_foreach() {
	local i
	for i in $(eval "seq \${uci_$1_$2_n:-0}"); do eval "$3 \"\$uci_$1_$2_$i\""; done
}
