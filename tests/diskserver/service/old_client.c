/* A client of the length-prefixed dialect, as people write them: fixed buffers and strcmp. */

#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define CHECK(claim) \
    do { if (!(claim)) { printf("line %d: %s\n", __LINE__, #claim); exit(1); } } while (0)

static int server;
static char reply[1100];
static const struct ending { const char *bytes; size_t length; } *ending, endings[] = {
    {"", 0}, {"\0", 1}, {"\n", 1}, {"\n\0", 2},
};

/* Send a command, its data and the ending in separate writes. Returns the reply's length. */
static size_t call(const char *command, const void *data, size_t length) {
    uint32_t prefix = htonl(strlen(command) + length + ending->length);
    CHECK(write(server, &prefix, 4) == 4);
    CHECK(write(server, command, strlen(command)) >= 0);
    CHECK(write(server, data, length) >= 0);
    CHECK(write(server, ending->bytes, ending->length) >= 0);
    memset(reply, '?', sizeof reply);
    CHECK(recv(server, &prefix, 4, MSG_WAITALL) == 4);
    length = ntohl(prefix);
    CHECK(length <= sizeof reply && recv(server, reply, length, MSG_WAITALL) == (ssize_t)length);
    return length;
}

static void converse(const char *geometry, int salt) {
    unsigned char data[512], zeros[512] = {0};
    char digits[1025];
    for (int i = 0; i < 512; i++) {
        data[i] = i + salt;
        sprintf(digits + 2 * i, "%02x", data[i]);
    }
    CHECK(call("I", "", 0) == strlen(geometry) + 1 && !strcmp(reply, geometry));
    CHECK(call("W 7 3 512 ", data, 512) == 4 && !strcmp(reply, "Yes"));
    CHECK(call("R 7 3", "", 0) == 516 && !memcmp(reply, "Yes ", 4) && !memcmp(reply + 4, data, 512));
    CHECK(call("X 7 3", "", 0) == 1028 && !memcmp(reply + 4, digits, 1024));
    CHECK(call("W 7 3 3 ", "\0\n\0", 3) == 4 && !strcmp(reply, "Yes"));
    CHECK(call("W 7 3 9 ", "short", 5) <= 64 && !memcmp(reply, "No ", 3));
    CHECK(call("R 7 x", "", 0) <= 64 && !memcmp(reply, "No ", 3) && strlen(reply) < 64);
    CHECK(call("R 7 3", "", 0) == 516 && !memcmp(reply + 4, "\0\n\0", 3));
    CHECK(!memcmp(reply + 7, zeros, 509));
    CHECK(call("E", "", 0) == 5 && !strcmp(reply, "Bye!"));
    CHECK(read(server, reply, 1) == 0);
}

int main(int argc, char **argv) {
    CHECK(argc == 3); /* PORT, and the answer that I should get. */
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(atoi(argv[1]))};
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    for (ending = endings; ending < endings + 4; ending++) {
        server = socket(AF_INET, SOCK_STREAM, 0);
        CHECK(connect(server, (struct sockaddr *)&address, sizeof address) == 0);
        converse(argv[2], ending - endings);
        close(server);
    }
    puts("4 endings passed");
    return 0;
}
