#!/bin/sh
set -e
getent passwd nearhit >/dev/null || useradd --system --user-group --home-dir /var/lib/nearhit --shell /usr/sbin/nologin nearhit
[ -e /var/lib/nearhit ] || install -d -m 700 -o nearhit -g nearhit /var/lib/nearhit
[ -d /run/systemd/system ] || exit 0
systemctl daemon-reload
# A running edge hands its sockets to the new program.
pid=$(systemctl show --property MainPID --value nearhit)
[ "${pid:-0}" = 0 ] || kill -USR2 "$pid"
