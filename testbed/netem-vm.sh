#!/bin/sh
# Runs a command as root in a virtual machine whose kernel has netem, for hosts whose own has not.
#
#   testbed/netem-vm.sh target/release/packmule-testbed lab --shaper netem testbed/scenarios/radio.toml
#
# The machine has no network card. It sees the host's files read-only, and can write to the current
# folder. Needs Debian's qemu-system-x86, linux-image-amd64, busybox-static, cpio and kmod.
#
#   KERNEL_ROOT  where a kernel package was unpacked with `dpkg -x`, if it is not installed
#   VM_ACCEL     default tcg, which works anywhere; kvm is far quicker
#   VM_CPUS      default 2
#   VM_MEMORY    default 4G; the lab's scratch folder lies in it
#   VM_SECONDS   when the machine is switched off regardless, default 3600
set -eu
PATH=$PATH:/usr/sbin:/sbin

fail() {
    echo "error: $*" >&2
    exit 1
}

quote() {
    for word; do printf "'%s' " "$(printf %s "$word" | sed "s/'/'\\\\''/g")"; done
}

[ $# -gt 0 ] || fail "usage: $0 COMMAND [ARGUMENT]..."
for tool in qemu-system-x86_64 busybox cpio modprobe; do
    command -v $tool >/dev/null || fail "there is no $tool; install qemu-system-x86 busybox-static cpio kmod"
done
kernel=$(printf '%s\n' "${KERNEL_ROOT:-}"/boot/vmlinuz-* | sort -V | tail -n 1)
[ -r "$kernel" ] || fail "there is no readable kernel in ${KERNEL_ROOT:-}/boot; install linux-image-amd64"
version=${kernel##*/vmlinuz-}

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM HUP
mkdir -p "$scratch/initramfs/modules" "$scratch/exchange"
cp "$(command -v busybox)" "$scratch/initramfs/busybox"

[ -e "${KERNEL_ROOT:-}/lib/modules/$version/modules.dep" ] || depmod -b "${KERNEL_ROOT:-/}" "$version"
modprobe -d "${KERNEL_ROOT:-/}" -S "$version" --show-depends --all \
    virtio_pci 9pnet_virtio 9p veth bridge tun sch_netem sch_htb cls_u32 >"$scratch/modules"
awk '$1 == "insmod" && !seen[$2]++ { print $2 }' "$scratch/modules" | while read -r module; do
    cp "$module" "$scratch/initramfs/modules"
    echo "${module##*/}" >>"$scratch/initramfs/modules/order"
done

cat >"$scratch/initramfs/init" <<EOF
#!/busybox sh
/busybox mkdir -p /bin /host /exchange
/busybox --install -s /bin
for module in \$(cat /modules/order); do insmod /modules/\$module; done
share="mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000"
\$share,ro,cache=loose host /host
\$share here /host$(quote "$PWD")
\$share exchange /exchange
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t devtmpfs dev /host/dev
mount -t tmpfs -o size=75% scratch /host/run
env -i PATH=$(quote "$PATH") TMPDIR=/run /busybox chroot /host /bin/sh -c $(quote "cd $(quote "$PWD") && $(quote "$@")")
echo \$? >/exchange/status
poweroff -f
EOF
chmod +x "$scratch/initramfs/init"
(cd "$scratch/initramfs" && find . | cpio --quiet -o -H newc) >"$scratch/initrd"

share() {
    echo "local,mount_tag=$1,security_model=none,multidevs=remap,path=$(echo "$2" | sed 's/,/,,/g')"
}
timeout --foreground "${VM_SECONDS:-3600}" qemu-system-x86_64 -accel "${VM_ACCEL:-tcg}" -cpu max -nic none \
    -smp "${VM_CPUS:-2}" -m "${VM_MEMORY:-4G}" -nodefaults -display none -serial stdio -no-reboot \
    -kernel "$kernel" -initrd "$scratch/initrd" -append "console=ttyS0 loglevel=1 panic=-1 mitigations=off no_timer_check" \
    -virtfs "$(share host /),readonly=on" -virtfs "$(share here "$PWD")" \
    -virtfs "$(share exchange "$scratch/exchange")" </dev/null
[ -s "$scratch/exchange/status" ] || fail "the virtual machine stopped before the command ended"
exit "$(cat "$scratch/exchange/status")"
