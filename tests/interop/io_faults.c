/* Preloaded to fail positioned reads or writes while the file that IO_FAULT names exists.
 * It holds "r" or "w", an errno, and a part of the paths to fail: "w 5 /chunks/". */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int fails(char operation, int fd) {
    char wanted, part[64], link[64], path[4096] = {0};
    int code;
    FILE *fault = fopen(getenv("IO_FAULT"), "re");
    if (!fault) return 0;
    int fields = fscanf(fault, "%c %d %63s", &wanted, &code, part);
    fclose(fault);
    if (fields != 3 || wanted != operation) return 0;
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) < 0 || !strstr(path, part)) return 0;
    errno = code;
    return 1;
}

ssize_t pread64(int fd, void *buffer, size_t count, off64_t at) {
    return fails('r', fd) ? -1 : syscall(SYS_pread64, fd, buffer, count, at);
}

ssize_t pwrite64(int fd, const void *buffer, size_t count, off64_t at) {
    return fails('w', fd) ? -1 : syscall(SYS_pwrite64, fd, buffer, count, at);
}
