/* Preloaded, this makes the C library's file operations fail on paths that contain a given text.
 *
 * From inside a process: arm(), then disarm().
 * From outside: FAULT="RANK OPERATION TEXT ERRNO" fails each such operation; RANK may be "all".
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <linux/fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

long readlink(const char *, char *, size_t);

static char watched[4096], only[32], struck[4200];
static long seen, chosen;
static int cause, lasts;

/* Operation number `index` fails with `number`; if `is_lasting`, so does every later one of its kind. */
void arm(const char *text, long index, int number, int is_lasting) {
    seen = only[0] = struck[0] = 0;
    chosen = index, cause = number, lasts = is_lasting;
    strcpy(watched, text);
}

long disarm(void) {
    watched[0] = 0;
    return seen;
}

const char *what_failed(void) { return struck; }

__attribute__((constructor)) static void arm_from_outside(void) {
    const char *fault = getenv("FAULT"), *rank = getenv("OMPI_COMM_WORLD_RANK");
    char wanted[16], operation[32], text[4096];
    int number;
    if (!rank) rank = getenv("PMI_RANK");
    if (!fault || sscanf(fault, "%15s %31s %4095s %d", wanted, operation, text, &number) != 4) return;
    if (strcmp(wanted, "all") && strcmp(wanted, rank ? rank : "0")) return;
    arm(text, -1, number, 1);
    strcpy(only, operation);
}

static int fails(const char *operation, const char *path) {
    if (!watched[0] || !path || !strstr(path, watched)) return 0;
    if (seen++ == chosen) {
        snprintf(struck, sizeof struck, "%s %s", operation, path);
        if (lasts) strcpy(only, operation);
    } else if (strcmp(only, operation)) {
        return 0;
    }
    dprintf(2, "fault: %s %s\n", operation, path); /* The job may not live to be asked. */
    errno = cause;
    return 1;
}

static int fails_on(const char *operation, long descriptor) {
    char link[64], path[4096] = {0};
    if (!watched[0]) return 0;
    int before = errno;
    snprintf(link, sizeof link, "/proc/self/fd/%d", (int)descriptor);
    readlink(link, path, sizeof path - 1);
    errno = before;
    return fails(operation, path);
}

/* Every argument of these is an integer or a pointer, so one signature passes all of them on. */
typedef long Call(long, long, long, long, long);
#define WRAP(name, condition, failure)                              \
    long name##_(long a, long b, long c, long d, long e) __asm__(#name); \
    long name##_(long a, long b, long c, long d, long e) {          \
        static Call *real;                                          \
        if (!real) real = (Call *)dlsym(RTLD_NEXT, #name);          \
        if (condition) return failure;                              \
        return real(a, b, c, d, e);                                 \
    }
#define BY_PATH(name, kind) WRAP(name, fails(kind, (char *)a), -1)
#define BY_DESCRIPTOR(name, kind) WRAP(name, fails_on(kind, a), -1)
#define AND_64(wrap, name, kind) wrap(name, kind) wrap(name##64, kind)

AND_64(BY_PATH, open, "open")
AND_64(BY_PATH, stat, "stat")
AND_64(BY_PATH, lstat, "stat")
AND_64(BY_PATH, statfs, "statfs")
AND_64(BY_PATH, statvfs, "statfs")
BY_PATH(mkdir, "mkdir")
BY_PATH(rmdir, "unlink")
BY_PATH(unlink, "unlink")
BY_PATH(rename, "rename")
WRAP(symlink, fails("symlink", (char *)b), -1)
WRAP(opendir, fails("list", (char *)a), 0)
AND_64(BY_DESCRIPTOR, fstat, "stat")
AND_64(BY_DESCRIPTOR, pread, "read")
AND_64(BY_DESCRIPTOR, preadv, "read")
BY_DESCRIPTOR(preadv64v2, "read")
BY_DESCRIPTOR(read, "read")
BY_DESCRIPTOR(readv, "read")
AND_64(BY_DESCRIPTOR, pwrite, "write")
AND_64(BY_DESCRIPTOR, pwritev, "write")
BY_DESCRIPTOR(write, "write")
BY_DESCRIPTOR(writev, "write")
AND_64(BY_DESCRIPTOR, ftruncate, "truncate")
AND_64(BY_DESCRIPTOR, fallocate, "allocate")
BY_DESCRIPTOR(fsync, "sync")
BY_DESCRIPTOR(flock, "flock")
WRAP(fcntl, ((int)b == F_SETLK || (int)b == F_SETLKW) && fails_on("lock", a), -1)
WRAP(fcntl64, ((int)b == F_SETLK || (int)b == F_SETLKW) && fails_on("lock", a), -1)
/* As on NFS, a close that fails still frees the descriptor. */
WRAP(close, fails_on("close", a), (real(a, b, c, d, e), errno = cause, -1))
