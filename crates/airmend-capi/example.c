/* Drives a sender and a receiver over a link that loses every tenth packet, and checks what the player gets.
 *
 * In a real program the link is a UDP socket, and the loop sleeps until a packet comes or airmend_poll_timeout() passes.
 *
 *     cc example.c $(pkg-config --cflags --libs airmend)
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <airmend.h>

enum { DATAGRAMS = 1000, DATAGRAM_BYTES = 1200 };

static const AirmendAddress sender_address = {{[10] = 0xff, 0xff, 192, 0, 2, 1}, 5000};
static const AirmendAddress receiver_address = {{[10] = 0xff, 0xff, 192, 0, 2, 2}, 5002};

static AirmendEndpoint *sender, *receiver;
static uint64_t now_us;
static unsigned crossed, played;

static AirmendStatus check(AirmendStatus status)
{
    if (status < 0) {
        fprintf(stderr, "airmend: %s\n", airmend_status_text(status));
        exit(EXIT_FAILURE);
    }
    return status;
}

static void film(uint8_t *datagram, unsigned number)
{
    memset(datagram, 0, DATAGRAM_BYTES);
    snprintf((char *)datagram, DATAGRAM_BYTES, "datagram %u", number);
}

static void play(const uint8_t *bytes, size_t length)
{
    uint8_t expected[DATAGRAM_BYTES];
    film(expected, played);
    if (length != sizeof expected || memcmp(bytes, expected, length) != 0) {
        fprintf(stderr, "datagram %u is missing\n", played);
        exit(EXIT_FAILURE);
    }
    played++;
}

static void cross_link(const uint8_t *bytes, size_t length)
{
    if (++crossed % 10 == 0)
        return;
    if (check(airmend_handle_link(receiver, now_us, &sender_address, bytes, length)) == AIRMEND_STATUS_FORWARD)
        play(bytes, length);
}

static void transmit_all(void)
{
    AirmendTransmit out;
    while (check(airmend_poll_transmit(sender, now_us, &out)) == AIRMEND_STATUS_OK)
        if (out.target == AIRMEND_TARGET_LINK)
            cross_link(out.bytes, out.length);

    while (check(airmend_poll_transmit(receiver, now_us, &out)) == AIRMEND_STATUS_OK)
        if (out.target == AIRMEND_TARGET_LINK)
            check(airmend_handle_link(sender, now_us, &receiver_address, out.bytes, out.length));
        else
            play(out.bytes, out.length);
}

int main(void)
{
    const AirmendOption options[] = {{AIRMEND_OPTION_NAME_LATENCY_MS, 200}};
    check(airmend_new(AIRMEND_ROLE_SENDER, options, 1, NULL, &sender));
    check(airmend_new(AIRMEND_ROLE_RECEIVER, options, 1, NULL, &receiver));

    for (unsigned tick = 0; tick < DATAGRAMS + 400; tick++, now_us += 1000) {
        if (tick < DATAGRAMS) {
            uint8_t media[DATAGRAM_BYTES];
            film(media, tick);
            if (check(airmend_handle_application(sender, now_us, media, sizeof media)) == AIRMEND_STATUS_FORWARD)
                cross_link(media, sizeof media);
        }
        transmit_all();

        AirmendEvent event;
        while (check(airmend_poll_event(sender, &event)) == AIRMEND_STATUS_OK)
            if (event.kind == AIRMEND_EVENT_KIND_PEER_UP)
                puts("The receiver is heard.");
    }
    airmend_free(sender);
    airmend_free(receiver);
    printf("The player got %u of %d datagrams; the link lost %u packets.\n", played, DATAGRAMS, crossed / 10);
    return played == DATAGRAMS ? EXIT_SUCCESS : EXIT_FAILURE;
}
