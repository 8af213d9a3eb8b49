#!/usr/bin/env bash
# Installs the package OLD, serves from it, upgrades to NEW, and removes that. It changes
# the machine's /usr, /etc and /var, so run it as root on one that can be thrown away.
set -euo pipefail
old=${1:?usage: check.sh OLD.deb NEW.deb} new=${2:?}
config=/etc/tiercache/tiercache.yaml files=$(mktemp -d) place=$(mktemp -d)
chmod 755 "$files"
head -c 3000000 /dev/urandom >"$files/f"

# downloads serves the file as the unit would, and prints how much that took from the origin.
downloads() {
	setpriv --reuid tiercache --regid tiercache --clear-groups /usr/bin/tiercache serve --config $config >&2 &
	curl -sf --retry 20 --retry-connrefused --retry-delay 1 http://127.0.0.1:8480/data/files/f | cmp - "$files/f" || echo wrong
	/usr/bin/tiercache stats --json | grep -m1 -o '"downloaded_bytes": [0-9]*'
	kill $! && wait $!
}

dpkg -i "$old"
systemd-analyze verify /usr/lib/systemd/system/tiercache.service
sed -i "s|^origins:|&\n  files: {url: \"file://$files\"}|" $config
/usr/bin/tiercache ls --config $config files # as root, which must not lock the service out
[ "$(downloads)" = '"downloaded_bytes": 3000000' ]
dpkg -i --force-confold "$new"
[ ! -e $config.dpkg-dist ] # else dpkg would have stopped to ask which file to keep
[ "$(downloads)" = '"downloaded_bytes": 0' ]
mount -n -t tiercache files "$place" -o "config=$config,dir=$(mktemp -d)"
cmp "$place/f" "$files/f"
umount "$place"
dpkg --remove tiercache
[ ! -e /usr/bin/tiercache ]
[ -d /var/cache/tiercache/blocks ]
dpkg --purge tiercache
[ ! -e /var/cache/tiercache ]
[ ! -e $config ]
echo passed
