// Times ISA-L as `airmend bench` times airmend, and prints the same JSON.
#include <isa-l/erasure_code.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { BYTES = 1200, MOST = 128 };

static int k, h;
static unsigned char *packets[MOST], *rebuilt[MOST];
static unsigned char matrix[MOST * MOST], tables[32 * MOST * MOST], decode_tables[32 * MOST * MOST];

// The tables are made beforehand, as a sender with blocks of one shape would.
static void encode(void) { ec_encode_data(BYTES, k, h, tables, packets, packets + k); }

// The first h sources are lost, so the k packets after them are what arrived.
static void decode(void) {
    static unsigned char arrived[MOST * MOST], inverse[MOST * MOST];
    memcpy(arrived, matrix + h * k, (size_t)(k * k));
    if (gf_invert_matrix(arrived, inverse, k) != 0) exit(1);
    ec_init_tables(k, h, inverse, decode_tables);
    ec_encode_data(BYTES, k, h, decode_tables, packets + h, rebuilt);
}

static double batch(void (*work)(void), int calls) {
    struct timespec start, end;
    clock_gettime(CLOCK_MONOTONIC, &start);
    while (calls-- > 0) work();
    clock_gettime(CLOCK_MONOTONIC, &end);
    return 1e6 * (double)(end.tv_sec - start.tv_sec) + 1e-3 * (double)(end.tv_nsec - start.tv_nsec);
}

static double least_microseconds(void (*work)(void)) {
    int calls = 1;
    while (batch(work, calls) < 1000) calls *= 2;
    double least = batch(work, calls);
    for (int turn = 1; turn < 60; turn++) {
        double time = batch(work, calls);
        if (time < least) least = time;
    }
    return least / calls;
}

int main(void) {
    static const int shapes[][2] = {{8, 3}, {8, 8}, {20, 10}, {64, 16}};
    for (int index = 0; index < MOST; index++) {
        packets[index] = aligned_alloc(64, 1216);
        rebuilt[index] = aligned_alloc(64, 1216);
        for (int byte = 0; byte < BYTES; byte++) packets[index][byte] = (unsigned char)rand();
    }
    for (int shape = 0; shape < 4; shape++) {
        k = shapes[shape][0], h = shapes[shape][1];
        gf_gen_cauchy1_matrix(matrix, k + h, k);
        ec_init_tables(k, h, matrix + k * k, tables);
        double encoding = least_microseconds(encode), decoding = least_microseconds(decode);
        for (int lost = 0; lost < h; lost++)
            if (memcmp(rebuilt[lost], packets[lost], BYTES) != 0) return 1;
        printf("%s{\"k\": %d, \"h\": %d, \"encode_us\": %f, \"decode_us\": %f}", shape ? ", " : "{\"codec\": [", k, h,
               encoding, decoding);
    }
    puts("]}");
}
