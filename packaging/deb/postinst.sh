#!/bin/sh
set -e
if [ "$1" = configure ]; then
    getent passwd airmend >/dev/null || useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin airmend
    if [ -d /run/systemd/system ]; then
        systemctl daemon-reload
        systemctl try-restart airmend.service
    fi
fi
