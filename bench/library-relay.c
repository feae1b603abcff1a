// A relay around the C library, as a firmware would have it, always on loopback:
//
//     library-relay protect|repair --listen HOST:PORT --to HOST:PORT
#include <airmend.h>
#include <arpa/inet.h>
#include <err.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { LISTENING, ONWARD };

static struct pollfd sockets[2];
static struct sockaddr_in upstream;

static uint64_t now_us(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000 + (uint64_t)time.tv_nsec / 1000;
}

static struct sockaddr_in loopback(const char *address) {
    const char *colon = strrchr(address, ':');
    if (!colon) errx(2, "%s has no port", address);
    return (struct sockaddr_in){
        .sin_family = AF_INET, .sin_port = htons(atoi(colon + 1)), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

static void send_by(int side, const uint8_t *bytes, size_t length) {
    if (side == ONWARD)
        send(sockets[ONWARD].fd, bytes, length, 0);
    else
        sendto(sockets[LISTENING].fd, bytes, length, 0, (void *)&upstream, sizeof upstream);
}

static void receive_all(AirmendEndpoint *endpoint, int side, int link) {
    uint8_t bytes[2048];
    struct sockaddr_in from;
    socklen_t size = sizeof from;
    for (ssize_t length; (length = recvfrom(sockets[side].fd, bytes, sizeof bytes, 0, (void *)&from, &size)) >= 0;) {
        if (side == LISTENING) upstream = from;
        AirmendAddress address = {{[10] = 0xff, 0xff, 127, 0, 0, 1}, ntohs(from.sin_port)};
        AirmendStatus status = side == link ? airmend_handle_link(endpoint, now_us(), &address, bytes, (size_t)length)
                                            : airmend_handle_application(endpoint, now_us(), bytes, (size_t)length);
        if (status == AIRMEND_STATUS_FORWARD) send_by(!side, bytes, (size_t)length);
    }
}

int main(int argc, char **argv) {
    if (argc < 6) errx(2, "usage: library-relay protect|repair --listen HOST:PORT --to HOST:PORT");
    int is_sender = !strcmp(argv[1], "protect"), link = is_sender ? ONWARD : LISTENING, room = 4 << 20;
    struct sockaddr_in from = loopback(argv[3]), to = loopback(argv[5]);
    for (int side = LISTENING; side <= ONWARD; side++)
        sockets[side] = (struct pollfd){.fd = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0), .events = POLLIN};
    setsockopt(sockets[LISTENING].fd, SOL_SOCKET, SO_RCVBUF, &room, sizeof room);
    if (bind(sockets[LISTENING].fd, (void *)&from, sizeof from) || connect(sockets[ONWARD].fd, (void *)&to, sizeof to))
        err(1, "cannot open the sockets");
    AirmendEndpoint *endpoint;
    if (airmend_new(is_sender ? AIRMEND_ROLE_SENDER : AIRMEND_ROLE_RECEIVER, NULL, 0, NULL, &endpoint))
        errx(1, "cannot make an endpoint");
    for (;;) {
        uint64_t due, now = now_us();
        int has_timeout = airmend_poll_timeout(endpoint, &due) == AIRMEND_STATUS_OK;
        poll(sockets, 2, !has_timeout ? -1 : due > now ? (int)((due - now + 999) / 1000) : 0);
        for (int side = LISTENING; side <= ONWARD; side++)
            if (sockets[side].revents) receive_all(endpoint, side, link);
        for (AirmendTransmit out; airmend_poll_transmit(endpoint, now_us(), &out) == AIRMEND_STATUS_OK;)
            send_by(out.target == AIRMEND_TARGET_LINK ? link : !link, out.bytes, out.length);
    }
}
