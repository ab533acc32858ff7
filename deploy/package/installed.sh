#!/bin/sh
set -e
getent passwd nearhit >/dev/null || useradd --system --user-group --home-dir /var/lib/nearhit --shell /usr/sbin/nologin nearhit
[ -e /var/lib/nearhit ] || install -d -m 700 -o nearhit -g nearhit /var/lib/nearhit
[ -d /run/systemd/system ] || exit 0
systemctl daemon-reload
pid=$(systemctl show --property MainPID --value nearhit)
[ "${pid:-0}" != 0 ] || exit 0
# A running edge hands its sockets to the new program, unless it was started by a unit that does not allow that.
if grep -qz '^NOTIFY_SOCKET=' "/proc/$pid/environ"; then
	kill -USR2 "$pid"
else
	systemctl try-restart nearhit
fi
