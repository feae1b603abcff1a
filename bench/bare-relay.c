// The floor for a relay's cost: bare-relay ROLE --listen HOST:PORT --to HOST:PORT, always on loopback.
#include <arpa/inet.h>
#include <stdlib.h>
#include <string.h>

static struct sockaddr_in loopback(const char *address) {
    const char *colon = strrchr(address, ':');
    if (!colon) exit(2);
    return (struct sockaddr_in){
        .sin_family = AF_INET, .sin_port = htons(atoi(colon + 1)), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

int main(int argc, char **argv) {
    if (argc < 6) return 2;
    struct sockaddr_in from = loopback(argv[3]), to = loopback(argv[5]);
    int in = socket(AF_INET, SOCK_DGRAM, 0), out = socket(AF_INET, SOCK_DGRAM, 0), room = 4 << 20;
    // Only root may pass the system's limit.
    if (setsockopt(in, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room))
        setsockopt(in, SOL_SOCKET, SO_RCVBUF, &room, sizeof room);
    if (bind(in, (void *)&from, sizeof from) || connect(out, (void *)&to, sizeof to)) return 1;
    for (char packet[2048];;) {
        ssize_t length = recv(in, packet, sizeof packet, 0);
        if (length >= 0) send(out, packet, (size_t)length, 0);
    }
}
