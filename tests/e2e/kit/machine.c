/* Preloaded into the proxy. Files in the folder $MACHINE say how its machine misbehaves. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* The size of the file, or -1. */
static long setting(const char *name) {
    char path[PATH_MAX];
    struct stat file;
    int before = errno;
    snprintf(path, sizeof path, "%s/%s", getenv("MACHINE"), name);
    long size = stat(path, &file) == 0 ? file.st_size : -1;
    errno = before;
    return size;
}

/* Waits for as long as the file is there, and adds a byte to it to say so. */
static void hang(const char *name) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", getenv("MACHINE"), name);
    int file = open(path, O_WRONLY | O_APPEND);
    write(file, "x", 1);
    syscall(SYS_close, file);
    while (setting(name) >= 0)
        usleep(10000);
}

/* The size of "shift", less a day, is the shift in seconds. */
int clock_gettime(clockid_t clock, struct timespec *now) {
    int result = syscall(SYS_clock_gettime, clock, now);
    long shift = clock == CLOCK_REALTIME ? setting("shift") : -1;
    if (shift >= 0)
        now->tv_sec += shift - 86400;
    return result;
}

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
    if (setting("writes-hang") >= 0)
        hang("writes-hang");
    return syscall(SYS_pwrite64, file, bytes, count, offset);
}

ssize_t pread64(int file, void *bytes, size_t count, off64_t offset) {
    /* The index reads shorter pieces. */
    if (count > 65536 && setting("reads-fail") >= 0) {
        errno = EIO;
        return -1;
    }
    return syscall(SYS_pread64, file, bytes, count, offset);
}

int unlink(const char *path) {
    if (setting("deletes-crawl") >= 0)
        usleep(50000);
    return unlinkat(AT_FDCWD, path, 0);
}

/* Closing a deleted file frees its blocks. */
int close(int file) {
    struct stat status;
    if (setting("freeing-hangs") >= 0 && fstat(file, &status) == 0 && S_ISREG(status.st_mode) && status.st_nlink == 0)
        hang("freeing-hangs");
    return syscall(SYS_close, file);
}

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
    if (setting("lookups-hang") >= 0) {
        hang("lookups-hang");
        return EAI_AGAIN;
    }
    typeof(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    return real(name, service, hints, found);
}

/* Appends the path to "synced". */
int fsync(int file) {
    char link[64], path[PATH_MAX], log[PATH_MAX];
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    snprintf(log, sizeof log, "%s/synced", getenv("MACHINE"));
    ssize_t length = readlink(link, path, sizeof path);
    FILE *synced = fopen(log, "a");
    if (synced) {
        fprintf(synced, "%.*s\n", (int)length, path);
        fclose(synced);
    }
    return syscall(SYS_fsync, file);
}
