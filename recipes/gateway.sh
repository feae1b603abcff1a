#!/bin/sh
# A transcoding gateway: it fits a camera that takes no orders to the link. See docs/gstreamer.md.
#
#     gateway.sh rtsp://camera.lan/main viewer.lan:5002 4000 [PROPERTY=VALUE...]
set -eu

if [ $# -lt 3 ]; then
    echo "usage: $0 CAMERA_URI HOST:PORT FULL_KBIT [PROPERTY_OF_AIRMENDSINK=VALUE...]" >&2
    exit 2
fi
camera=$1 to=$2 full_kbit=$3
shift 3

# An RTSP source would hold each frame for two seconds.
case $camera in
rtsp*) wait=source::latency=50 ;;
*) wait= ;;
esac

exec gst-launch-1.0 uridecodebin uri="$camera" ${wait:+"$wait"} caps='video/x-raw(ANY)' expose-all-streams=false \
    ! queue ! videoconvert ! video/x-raw,format=I420 \
    ! x264enc tune=zerolatency speed-preset=ultrafast bitrate="$full_kbit" vbv-buf-capacity=100 key-int-max=60 \
    ! rtph264pay config-interval=-1 ! airmendsink to="$to" shed=true sync=false "$@"
