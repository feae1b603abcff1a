#!/bin/sh
set -e
if [ "$1" = configure ]; then
    getent passwd airmend >/dev/null || useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin airmend
    # It may hold a camera's password.
    if ! dpkg-statoverride --list /etc/airmend/airmend.toml >/dev/null; then
        dpkg-statoverride --update --add root airmend 640 /etc/airmend/airmend.toml
    fi
    if [ -d /run/systemd/system ]; then
        systemctl daemon-reload
        systemctl try-restart airmend.service
    fi
fi
