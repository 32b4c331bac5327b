#!/bin/sh
# Grows a throwaway cluster from three masters to four, and shows that no key is lost.
# RCM names the binary, DEMO_PORT the first of eight ports, DEMO_SERVER the server.
set -eu
rcm=${RCM:-bin/rcm}
port=${DEMO_PORT:-7101}
keys=100000
entry=127.0.0.1:$port
spare=$((port + 6))
# These are meant for a real cluster. The sandbox has no password.
unset REDISCLI_AUTH VALKEYCLI_AUTH

work=$(mktemp -d)
trap '"$rcm" sandbox down --dir "$work/sandbox" && rm -r "$work"' EXIT
trap 'exit 130' INT TERM HUP

show() {
	printf '\n$ rcm %s\n' "$*"
	"$rcm" "$@"
}

expect_every_key() {
	for master in "$@"; do
		redis-cli -p "$master" KEYS '*'
	done | sort | cmp -s - "$work/keys" || {
		echo "The masters do not hold exactly the $keys keys that were written." >&2
		exit 1
	}
	printf '\nEach of the %s keys is on exactly one of the %s masters.\n' "$keys" $#
}

show sandbox up --dir "$work/sandbox" --port "$port" --spare 2 ${DEMO_SERVER:+--server "$DEMO_SERVER"}

printf '\nWriting %s keys with redis-cli.\n' "$keys"
awk -v keys="$keys" 'BEGIN { for (i = 1; i <= keys; i++) print "key:" i }' | sort >"$work/keys"
masters="$port $((port + 1)) $((port + 2))"
for master in $masters; do
	# --pipe knows no slots, so each master is offered every key and keeps its own.
	awk '{ printf "SET %s value\r\n", $1 }' "$work/keys" | redis-cli -p "$master" --pipe >/dev/null 2>&1 || true
done
expect_every_key $masters

show apply $(seq -f 127.0.0.1:%.0f "$port" $((port + 7))) --replicas 1 --yes
show check "$entry"
show info "$entry"
expect_every_key $masters "$spare"
