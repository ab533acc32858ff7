#!/bin/sh
# dpkg says "remove", and rpm 0, unless this is an upgrade. The cache and the user stay.
case "$1" in
remove | 0) [ ! -d /run/systemd/system ] || systemctl disable --now nearhit nearhit-learn.timer ;;
esac
