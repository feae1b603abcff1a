#!/bin/sh
# A guest's first process. It moves onto the host's files, and keeps what is written to them in memory.
set -e
export PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
debian='' version=''
# shellcheck source=/dev/null
. /settings
modprobe virtio_pci 2>/dev/null || true # it is built into later kernels
modprobe -a 9pnet_virtio 9p overlay
mkdir /host /changes /new
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t tmpfs -o mode=755 changes /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /new
mount -t proc proc /new/proc; mount -t sysfs sys /new/sys; mount -t devtmpfs dev /new/dev
mount -t tmpfs -o mode=755 run /new/run; ln -s /proc/self/fd /new/dev/fd

# The kernel loads modules as they are asked for, as on any host.
mkdir -p "/new/usr/lib/modules/$version"
mount -o bind "/host$debian/lib/modules/$version" "/new/usr/lib/modules/$version"
cp -a "/host$debian"/usr/lib/x86_64-linux-gnu/libkmod* /new/usr/lib/x86_64-linux-gnu/ 2>/dev/null || true
rm -f /new/usr/sbin/modprobe; cp "/host$debian/bin/kmod" /new/usr/sbin/modprobe
mkdir /new/run/airmend-lab; cp /bin/busybox /new/run/airmend-lab
exec switch_root /new "$@"
