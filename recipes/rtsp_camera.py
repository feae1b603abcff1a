#!/usr/bin/python3
"""Stands in for an RTSP camera: serves an MP4 file of H.264 and AAC at rtsp://HOST:8554/camera.

Each viewer gets the file from its start, and so a key frame first. On Debian it needs python3-gi,
gir1.2-gst-rtsp-server-1.0 and GStreamer's good and bad plugins.
"""

import argparse
import sys
from pathlib import Path

import gi  # type: ignore[import-not-found]

gi.require_version("Gst", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtspServer  # type: ignore[import-not-found]  # noqa: E402


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    clip = parser.parse_args().clip
    if not clip.is_file():
        sys.exit(f"{clip} is not a file")

    Gst.init(None)
    factory = GstRtspServer.RTSPMediaFactory()
    factory.set_launch(
        f'( filesrc location="{clip}" ! qtdemux name=clip'
        " clip.video_0 ! queue ! h264parse ! rtph264pay name=pay0 pt=96 config-interval=-1"
        " clip.audio_0 ! queue ! aacparse ! rtpmp4gpay name=pay1 pt=97 )"
    )
    server = GstRtspServer.RTSPServer()
    server.get_mount_points().add_factory("/camera", factory)
    if not server.attach(None):
        sys.exit("port 8554 is taken")
    print("serving on port 8554", file=sys.stderr)
    GLib.MainLoop().run()


if __name__ == "__main__":
    main()
