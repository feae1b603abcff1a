// A camera and a player for packet rates that Python cannot reach.
//
//     load HOST PORT PLAYER_PORT FLOWS MBPS SECONDS [PLAYER_NAMESPACE]
//
// It sends frames of H.264 in RTP to HOST:PORT, on each flow in turn, and counts what comes to HOST:PLAYER_PORT.
// With 0 for MBPS it sends as fast as the packets come back. It prints its totals as a line of JSON
// after a second of warm-up, and again SECONDS later, when the last packets have had time to arrive.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { BYTES = 1200, FRAME = 8, GOP = 30, BATCH = 64, IN_FLIGHT = 1024, MOST_FLOWS = 512 };

static int cameras[MOST_FLOWS], flows, player;
static long sent, delivered;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static void send_frame(void) {
    static struct { uint8_t version, type; uint16_t sequence; uint32_t time, ssrc; uint8_t body[BYTES - 12]; } frame[FRAME];
    struct iovec parts[FRAME];
    struct mmsghdr messages[FRAME];
    long flow = sent / FRAME % flows, number = sent / FRAME / flows;
    for (int index = 0; index < FRAME; index++) {
        frame[index].version = 0x80;
        frame[index].type = index == FRAME - 1 ? 0x80 | 96 : 96;
        frame[index].sequence = htons((uint16_t)(number * FRAME + index));
        frame[index].time = htonl((uint32_t)(number * 3000));
        frame[index].ssrc = htonl((uint32_t)flow + 1);
        // Fragments of one slice (RFC 6184, FU-A), whose header says I or P.
        int is_key = number % GOP == 0;
        frame[index].body[0] = 0x7c;
        frame[index].body[1] = (index == 0) << 7 | (index == FRAME - 1) << 6 | (is_key ? 5 : 1);
        frame[index].body[2] = is_key ? 0x88 : 0x9a;
        parts[index] = (struct iovec){&frame[index], BYTES};
        messages[index] = (struct mmsghdr){.msg_hdr = {.msg_iov = &parts[index], .msg_iovlen = 1}};
    }
    if (sendmmsg(cameras[flow], messages, FRAME, 0) != FRAME) err(1, "cannot send");
    sent += FRAME;
}

// Counts the sources that wait, without copying them, and says whether there were any.
static int receive(void) {
    static struct mmsghdr messages[BATCH];
    int count = recvmmsg(player, messages, BATCH, MSG_DONTWAIT | MSG_TRUNC, NULL);
    for (int index = 0; index < count; index++) delivered += messages[index].msg_len == BYTES;
    return count > 0;
}

static void rest(void) { nanosleep(&(struct timespec){.tv_nsec = 100000}, NULL); }

static void play(double mbps, double seconds) {
    double start = now(), time;
    long before = sent, missing = sent - delivered;
    while ((time = now() - start) < seconds) {
        int is_due = mbps > 0 ? (double)(sent - before) * BYTES * 8 < time * mbps * 1e6
                              : sent - delivered - missing < IN_FLIGHT;
        if (is_due) send_frame();
        if (!receive() && !is_due) rest();
    }
    while (delivered + missing < sent && now() - start < seconds + 0.3)
        if (!receive()) rest();
    printf("{\"sent\": %ld, \"delivered\": %ld}\n", sent, delivered);
    fflush(stdout);
}

int main(int argc, char **argv) {
    struct sockaddr_in address = {.sin_family = AF_INET};
    if (argc < 7 || !inet_aton(argv[1], &address.sin_addr) || (flows = atoi(argv[4])) < 1 || flows > MOST_FLOWS)
        errx(2, "usage: load HOST PORT PLAYER_PORT FLOWS MBPS SECONDS [PLAYER_NAMESPACE]");
    address.sin_port = htons(atoi(argv[2]));
    for (int flow = 0; flow < flows; flow++) {
        cameras[flow] = socket(AF_INET, SOCK_DGRAM, 0);
        if (connect(cameras[flow], (void *)&address, sizeof address)) err(1, "cannot connect");
    }
    if (argc > 7 && setns(open(argv[7], O_RDONLY), CLONE_NEWNET)) err(1, "cannot enter %s", argv[7]);
    int room = 16 << 20;
    player = socket(AF_INET, SOCK_DGRAM, 0);
    if (setsockopt(player, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room))
        setsockopt(player, SOL_SOCKET, SO_RCVBUF, &room, sizeof room);
    address.sin_port = htons(atoi(argv[3]));
    if (bind(player, (void *)&address, sizeof address)) err(1, "cannot bind");
    play(atof(argv[5]), 1);
    play(atof(argv[5]), atof(argv[6]));
}
