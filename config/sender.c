/* A DAQ in C: it sends event packets to `wavetag serve`, and their data to `wavetag gate`.
 *
 *     cc sender.c -o sender -lzmq
 *     ./sender tcp://127.0.0.1:5555 tcp://127.0.0.1:5558 1000
 *
 * Every hundredth event is a plane wave on the built-in array. The others have too few hits.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { HITS = 6, SAMPLES = 4096 };
static const int64_t ANTENNAS[HITS] = {0, 1, 2, 3, 4, 5};
static const int64_t TIMES_NS[HITS] = {5871, 4408, 4398, 1477, 1459, 0};

/* Just enough of MessagePack. Each function returns where the next value goes. */
static uint8_t *put_big_endian(uint8_t *at, uint8_t code, uint64_t value, int bytes) {
    *at++ = code;
    while (bytes--)
        *at++ = (uint8_t)(value >> 8 * bytes);
    return at;
}

static uint8_t *put_key(uint8_t *at, const char *key) {
    size_t size = strlen(key); /* under 32 */
    *at++ = (uint8_t)(0xa0 | size);
    memcpy(at, key, size);
    return at + size;
}

static uint8_t *put_integer(uint8_t *at, const char *key, int64_t value) {
    return put_big_endian(put_key(at, key), 0xd3, (uint64_t)value, 8);
}

static uint8_t *put_integers(uint8_t *at, const char *key, const int64_t *values, int count) {
    at = put_big_endian(put_key(at, key), 0xdc, (uint64_t)count, 2);
    for (int i = 0; i < count; i++)
        at = put_big_endian(at, 0xd3, (uint64_t)values[i], 8);
    return at;
}

static size_t write_packet(uint8_t *packet, int64_t event, int hits) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    uint8_t *at = packet;
    *at++ = 0x80 | 6; /* a map of six keys */
    at = put_integer(at, "run", 1);
    at = put_integer(at, "event", event);
    at = put_integer(at, "seq", event);
    at = put_integer(at, "t0_ns", now.tv_sec * INT64_C(1000000000) + now.tv_nsec);
    at = put_integers(at, "antenna", ANTENNAS, hits);
    at = put_integers(at, "time_ns", TIMES_NS, hits);
    return (size_t)(at - packet);
}

static void check(int result, const char *what) {
    if (result < 0) {
        fprintf(stderr, "%s: %s\n", what, zmq_strerror(zmq_errno()));
        exit(1);
    }
}

int main(int argc, char **argv) {
    if (argc != 4) {
        fprintf(stderr, "usage: %s PACKETS_ENDPOINT DATA_ENDPOINT EVENTS\n", argv[0]);
        return 2;
    }
    void *context = zmq_ctx_new();
    void *packets = zmq_socket(context, ZMQ_XPUB);
    void *data = zmq_socket(context, ZMQ_PUSH);
    check(zmq_bind(packets, argv[1]), argv[1]);
    check(zmq_bind(data, argv[2]), argv[2]);

    /* A publisher drops all that it sends before the service has subscribed. */
    uint8_t packet[256];
    check(zmq_recv(packets, packet, sizeof packet, 0), "waiting for the service");

    static int16_t traces[SAMPLES];
    const struct timespec pause = {0, 1000000};
    for (int64_t event = 0; event < atoll(argv[3]); event++) {
        size_t size = write_packet(packet, event, event % 100 == 0 ? HITS : 3);
        traces[0] = (int16_t)event;
        check(zmq_send(packets, packet, size, 0), "sending a packet");

        /* These two wait if the gate is absent, or if its storage is slow. */
        check(zmq_send(data, packet, size, ZMQ_SNDMORE), "sending data");
        check(zmq_send(data, traces, sizeof traces, 0), "sending data");
        nanosleep(&pause, NULL);
    }

    zmq_close(packets);
    zmq_close(data);
    return zmq_ctx_term(context); /* it waits until all has been sent */
}
