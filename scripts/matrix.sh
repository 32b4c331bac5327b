#!/bin/sh
# Runs the tests that talk to servers on several releases from conda-forge.
# Arguments go to go test. SERVERS is "all", or names from the list below.
set -eu
cd "$(dirname "$0")/.."

# Each server, and the older one that its mixed-version tests run beside it.
pairs='redis-8.8.0:redis-8.6.2 valkey-9.1.0:redis-7.2.11
redis-8.6.2:redis-7.4.7 redis-7.4.7:redis-7.2.11 redis-7.2.11:redis-6.2.6 redis-6.2.6:'
known=$(for pair in $pairs; do printf '%s ' "${pair%:*}"; done)
servers=${SERVERS:-redis-8.8.0 valkey-9.1.0}
[ "$servers" != all ] || servers=$known
cache=${RCM_SERVER_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/rcm-servers}

older_than() {
	for pair in $pairs; do
		[ "${pair%:*}" != "$1" ] || { echo "${pair#*:}"; return; }
	done
	echo "SERVERS names $1; it takes all, or any of: $known" >&2
	exit 2
}

binary_of() { [ -z "$1" ] || echo "$cache/$1/bin/${1%-*}-server"; }

install() {
	"$(binary_of "$1")" --version >/dev/null 2>&1 && return
	if ! command -v micromamba >/dev/null; then
		echo "The matrix installs its servers with micromamba, which is missing. Install it with" >&2
		echo "'brew install micromamba', or see https://mamba.readthedocs.io. 'make test' does not need it." >&2
		exit 1
	fi
	echo "Installing $1 in $cache" >&2
	rm -rf "${cache:?}/$1"
	micromamba create --yes --quiet --prefix "$cache/$1" --override-channels --channel conda-forge "${1%-*}-server=${1#*-}"
}

for server in $servers; do
	older=$(older_than "$server")
	for each in $server $older; do install "$each"; done
done

# run_tests SERVER OLDER ARGUMENT... labels the output of go test with the servers.
run_tests() {
	label="$1${2:+ beside $2}" new=$(binary_of "$1") old=$(binary_of "$2")
	shift 2
	status=0
	output=$(RCM_TEST_SERVER=$new RCM_TEST_OLDER_SERVER=$old go test -count 1 -parallel "${PARALLEL:-16}" -timeout 20m "$@" 2>&1) || status=$?
	printf '== %s\n%s\n' "$label" "$output"
	return $status
}

# These start no server, so 'make test' has covered them.
serverless='^(TestMoreNodesThanOpenFiles|TestAHundredNodesFitATerminal)$'

# One server at a time, since one e2e test needs the cores to itself.
failed=
for server in $servers; do
	run_tests "$server" "$(older_than "$server")" ./e2e -skip "$serverless" "$@" || failed="$failed $server"
done

# The rest mostly waits, so it all runs at once. Each job is NAME:PID.
jobs=
for server in $servers; do
	run_tests "$server" "$(older_than "$server")" ./internal/move/atomicmigration ./internal/server/compat ./pkg/reshard "$@" &
	jobs="$jobs $server:$!"
done
case " $servers " in *" redis-8.8.0 "*) # an upgrade that skips several releases
	install redis-7.2.11
	run_tests redis-8.8.0 redis-7.2.11 ./e2e -run TestRestartUpgrade "$@" &
	jobs="$jobs redis-7.2.11-to-8.8.0:$!"
	;;
esac
for job in $jobs; do
	wait "${job#*:}" || failed="$failed ${job%:*}"
done
[ -z "$failed" ] || { echo "Failed on:$failed" >&2; exit 1; }
