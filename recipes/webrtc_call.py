#!/usr/bin/python3
"""One end of a WebRTC call on a local network, with files in the current folder for signalling.

With a video file it sends that in a loop. Without, it watches, and counts the frames that it has decoded.
On Debian it needs python3-aiortc.
"""

import argparse
import asyncio
import itertools
import sys
from pathlib import Path

import aiortc  # type: ignore[import-not-found]
from aiortc.contrib.media import MediaPlayer  # type: ignore[import-not-found]


async def tell(call: aiortc.RTCPeerConnection, description: aiortc.RTCSessionDescription) -> None:
    await call.setLocalDescription(description)
    # Renamed, so that the other end never reads half of it.
    draft = Path(f"{description.type}.draft")
    draft.write_text(call.localDescription.sdp)
    draft.rename(f"{description.type}.sdp")


async def hear(call: aiortc.RTCPeerConnection, kind: str) -> None:
    file = Path(f"{kind}.sdp")
    while not file.exists():
        await asyncio.sleep(0.05)
    await call.setRemoteDescription(aiortc.RTCSessionDescription(file.read_text(), kind))
    file.unlink()


async def send(call: aiortc.RTCPeerConnection, clip: str) -> None:
    call.addTrack(MediaPlayer(clip, loop=True).video)
    await tell(call, await call.createOffer())
    await hear(call, "answer")
    await asyncio.Event().wait()


async def watch(call: aiortc.RTCPeerConnection) -> None:
    await hear(call, "offer")
    await tell(call, await call.createAnswer())
    [receiver] = call.getReceivers()
    for frames in itertools.count(1):
        await receiver.track.recv()
        if frames % 30 == 0:
            print(f"decoded {frames} frames", file=sys.stderr)


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", nargs="?")
    clip = parser.parse_args().clip
    # An empty list, since the default is a public STUN server.
    call = aiortc.RTCPeerConnection(aiortc.RTCConfiguration(iceServers=[]))
    await (send(call, clip) if clip else watch(call))


if __name__ == "__main__":
    asyncio.run(main())
