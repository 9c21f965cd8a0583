# shellcheck shell=bash
# Sourced after install.sh: builds the guest's kernel and initramfs once, into the cache.

guest_packages=(qemu-system-x86 busybox-static cpio kmod xz-utils iproute2 ibverbs-providers librdmacm1)
guest_modules=(virtio_pci 9p 9pnet_virtio crc32_generic dummy rdma_rxe rdma_ucm ib_uverbs fuse nfsd nfsv4 rpcrdma)

# Unpacks Debian's kernel into the directory $1, without installing it.
fetch_kernel() (
    mkdir -p "$1/lists/partial" && cd "$1" || exit
    # Package lists of its own need no root, and are never out of date.
    local apt=(-o "Dir::State::Lists=$PWD/lists" -o "Dir::Cache=$PWD" -o APT::Sandbox::User=root)
    apt-get -qq "${apt[@]}" update 2>/dev/null || true
    local meta package=
    for meta in linux-image-6.12-amd64 linux-image-amd64; do
        package=$(apt-cache "${apt[@]}" depends "$meta" 2>/dev/null |
            awk '/Depends: linux-image-/ { print $2; exit }') || true
        [[ $package ]] && break
    done
    [[ $package ]] || die "apt offers no Debian kernel; set DAFS_GUEST_KERNEL to a linux-image .deb"
    apt-get -qq "${apt[@]}" download "$package" || die "cannot download $package"
    dpkg-deb -x ./*.deb tree
)

# Writes `vmlinuz` and `initramfs` into the directory $1.
build_guest_image() {
    local image=$1 work=$1/work
    rm -rf "$work"
    mkdir -p "$work"/root/{modules,boot}
    if [[ ${DAFS_GUEST_KERNEL:-} ]]; then
        dpkg-deb -x "$DAFS_GUEST_KERNEL" "$work/tree"
    else
        fetch_kernel "$work"
    fi
    [[ -e $work/tree/lib ]] || ln -s usr/lib "$work/tree/lib"
    local version module file name
    version=$(basename "$work"/tree/lib/modules/*)
    depmod -b "$work/tree" "$version"
    # /modules/NAME.list holds the files to load for NAME, in order.
    for module in "${guest_modules[@]}"; do
        { modprobe -C /dev/null -d "$work/tree" -S "$version" --show-depends "$module" || true; } |
            awk '$1 == "insmod" { print $2 }' | while read -r file; do
            name=$(basename "$file" .xz)
            xz -dcf "$file" >"$work/root/modules/$name"
            echo "/modules/$name"
        done >"$work/root/modules/$module.list"
    done
    [[ -s $work/root/modules/rdma_rxe.list ]] || die "kernel $version has no rdma_rxe module"
    cp "$(command -v busybox)" "$work/root/boot/busybox"
    cp "${root:?}/scripts/lib/guest-init" "$work/root/init"
    cp "$work"/tree/boot/vmlinuz-* "$image/vmlinuz"
    (cd "$work/root" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initramfs"
    mv "$work/initramfs" "$image/initramfs"
    rm -rf "$work"
}

# Sets `image` to a directory with the guest's kernel and initramfs.
need_guest_image() {
    need_packages "${guest_packages[@]}"
    local recipe
    recipe=$(cat "${BASH_SOURCE[0]}" "$root/scripts/lib/guest-init" - <<<"${DAFS_GUEST_KERNEL:-}" | cksum)
    image=${cache:?}/guest-${recipe%% *}
    mkdir -p "$image"
    (
        flock 9
        [[ -f $image/initramfs ]] && exit
        echo "building the guest in $image" >&2
        build_guest_image "$image"
    ) 9>"$image/lock"
}
