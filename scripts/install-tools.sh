#!/bin/sh
# Installs those of the named programs that are missing, with apt or Homebrew.
set -eu
PATH=$PATH:/usr/sbin:/usr/local/sbin

missing= debs= formulae=
for program in "$@"; do
	command -v "$program" >/dev/null && continue
	missing="$missing $program"
	case $program in
	redis-server) debs="$debs redis-server" formulae="$formulae redis" ;;
	redis-cli) debs="$debs redis-tools" formulae="$formulae redis" ;;
	cc) debs="$debs gcc libc6-dev" formulae="$formulae gcc" ;; # for the race detector
	*) debs="$debs $program" formulae="$formulae $program" ;;
	esac
done
[ -n "$missing" ] || exit 0

echo "Installing:$missing" >&2
if command -v apt-get >/dev/null; then
	sudo=
	[ "$(id -u)" = 0 ] || sudo=sudo
	$sudo apt-get update -qq
	$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $debs >/dev/null
elif command -v brew >/dev/null; then
	brew install $formulae
else
	echo "Found neither apt nor Homebrew. Install these with your package manager:$missing" >&2
	exit 1
fi
