#!/usr/bin/python3
"""Runs a GStreamer pipeline, and steers its encoder by the lines of `airmend protect --encoder exec=`.

The arguments are a pipeline as for gst-launch-1.0, with an element named `encoder` whose `bitrate` is in kbit/s, as
that of x264enc is. On Debian it needs python3-gi and gir1.2-gstreamer-1.0.
"""

import sys

import gi  # type: ignore[import-not-found]

gi.require_version("Gst", "1.0")
from gi.repository import GLib, Gst  # type: ignore[import-not-found]  # noqa: E402


def obey(encoder: Gst.Element, line: str) -> None:
    match line.split():
        case ["bitrate", bits_per_second]:
            encoder.set_property("bitrate", max(1, int(bits_per_second) // 1000))
        case ["keyframe"]:
            request = Gst.Structure.new_from_string("GstForceKeyUnit, all-headers=true")
            encoder.get_static_pad("src").send_event(Gst.Event.new_custom(Gst.EventType.CUSTOM_UPSTREAM, request))


def main() -> None:
    Gst.init(None)
    try:
        pipeline = Gst.parse_launchv(sys.argv[1:])
    except GLib.Error as error:
        sys.exit(f"the pipeline is wrong: {error.message}")
    encoder = pipeline.get_by_name("encoder") if isinstance(pipeline, Gst.Pipeline) else None
    if encoder is None or encoder.find_property("bitrate") is None:
        sys.exit("give a pipeline with name=encoder on an element that has a bitrate")

    # Without a buffer, so that a line which has not been read keeps the watch awake.
    orders = open(sys.stdin.fileno(), "rb", buffering=0)

    def on_input(*_: object) -> bool:
        line = orders.readline()
        if line:
            obey(encoder, line.decode())
        else:
            pipeline.send_event(Gst.Event.new_eos())
        return bool(line)

    def on_end(_: Gst.Bus, message: Gst.Message) -> None:
        if message.type == Gst.MessageType.ERROR:
            errors.append(message.parse_error()[0].message)
        loop.quit()

    errors: list[str] = []
    loop = GLib.MainLoop()
    GLib.io_add_watch(orders, GLib.PRIORITY_DEFAULT, GLib.IO_IN | GLib.IO_HUP, on_input)
    bus = pipeline.get_bus()
    bus.add_signal_watch()
    bus.connect("message::eos", on_end)
    bus.connect("message::error", on_end)
    pipeline.set_state(Gst.State.PLAYING)
    loop.run()
    pipeline.set_state(Gst.State.NULL)
    if errors:
        sys.exit(errors[0])


if __name__ == "__main__":
    main()
