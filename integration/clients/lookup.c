/* Prints the addresses that the C library finds for a name, one to a line. */

#include <netdb.h>
#include <stdio.h>

int main(int argc, char **argv) {
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *found;
    if (argc != 2) {
        fputs("usage: lookup NAME\n", stderr);
        return 2;
    }
    int error = getaddrinfo(argv[1], NULL, &hints, &found);
    for (struct addrinfo *each = error ? NULL : found; each && !error; each = each->ai_next) {
        char text[64];
        error = getnameinfo(each->ai_addr, each->ai_addrlen, text, sizeof text, NULL, 0,
                            NI_NUMERICHOST);
        if (!error)
            puts(text);
    }
    if (error)
        fprintf(stderr, "%s\n", gai_strerror(error));
    return error != 0;
}
