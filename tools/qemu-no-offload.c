// qemu-user passes UDP's segment sizes between a big-endian program and this kernel with their bytes unswapped. Preloaded,
// this refuses both offloads, as a kernel before 4.18 does.
#include <errno.h>
#include <netinet/in.h>
#include <sys/syscall.h>
#include <unistd.h>

int setsockopt(int socket, int level, int name, const void *value, socklen_t len) {
    if (level == IPPROTO_UDP) {
        errno = ENOPROTOOPT;
        return -1;
    }
    return syscall(SYS_setsockopt, socket, level, name, value, len);
}
