# shellcheck shell=bash disable=SC2154
# Builds, boots and steers the guest, and runs the rest of its Loopix networks on the host.
#
#   guest                                          host, in a namespace with no way out
#   nic0   192.0.2.1, the node at 203.0.113.1 --+-- bridge 192.0.2.2, the other members at 203.0.113.2
#   gate0  192.0.2.3, the router of VLAN 7 -----+

on_host() { ip netns exec "$namespace" "$@"; }

# write_network NAME NODE FLAG...: NODE goes to the guest, and the other members stay on the host.
write_network() {
    local network=$work/$1 node=$work/guest/networks/$1
    "$LOOPMIX_BINARY" net init "$network" --layers 1 --mixes-per-layer 1 --providers 1 "${@:3}" >/dev/null
    sed -i 's/127\.0\.0\.1/203.0.113.2/; s/^\[dataplane]/[loops]\ncover_factor = 1\n\n&/' "$network"/*/config.toml
    mv "$network/$2" "$node"
    sed '/^listen/s/113\.2/113.1/; s/^pin = .*/interface = "nic0"\nheld_packets = 4096/' "$node/config.toml" >"$node/base.toml"
}

add_program() {
    local library
    cp -L "$1" "$work/guest/usr/bin/$2"
    for library in $("${loader[@]}" --list "$1" | grep -o "$debian/usr/lib/[^ ]*"); do
        cp -L "$library" "$work/guest/usr/lib/x86_64-linux-gnu"
    done
}

build_guest() {
    local guest=$work/guest program module order=10
    mkdir -p "$guest"/{busybox,dev,lib64,modules,networks,proc,run,sys,tmp,var,usr/bin,usr/lib/x86_64-linux-gnu}
    ln -s /run "$guest/var/run"
    cp -L "${loader[0]}" "$guest/lib64"
    cp "$debian/usr/bin/busybox" "$guest/usr/bin"
    ln -s /busybox/env "$guest/usr/bin/env"
    for program in bin/bash bin/ip bin/sed sbin/ethtool; do add_program "$debian/usr/$program" "${program#*/}"; done
    add_program "$LOOPMIX_BINARY" loopmix
    cp "$root/scripts/tune" "$guest/usr/bin/loopmix-tune"
    cp "$root/scripts/lab/guest-init" "$guest/init"
    # Each comes after those that it needs. Some kernels have some of them built in.
    for module in dca i2c-algo-bit igb failover net_failover dimlib virtio_net llc stp garp mrp 8021q; do
        find "$debian/usr/lib/modules" -name "$module.ko.xz" -exec cp {} "$guest/modules/$((order++)).ko.xz" \;
    done
    "$debian/usr/bin/busybox" unxz "$guest"/modules/*
    write_network quiet mix-1-1 --clients 0 --loop-rate 2 --base-port 7400
    write_network busy mix-1-1 --clients 0 --loop-rate 40 --base-port 7500
    write_network users provider-1 --clients 1 --loop-rate 2 --base-port 7700
    (cd "$guest" && find . | "$debian/usr/bin/busybox" cpio -o -H newc 2>/dev/null) >"$work/initrd"
}

# boot DEVICE TAP_QUEUES: DEVICE is QEMU's description of the NIC under test.
boot() {
    local multi_queue=() queues='' tap
    (($2 == 1)) || multi_queue=(multi_queue) queues=,queues=$2
    work=$(mktemp -d)
    namespace=loopmix-lab-$$
    build_guest

    ip netns add "$namespace"
    on_host ip link set lo up
    on_host ip link add bridge0 mtu 9000 up type bridge
    on_host ip address add 192.0.2.2/24 dev bridge0
    on_host ip address add 203.0.113.2/32 dev bridge0
    on_host ip tuntap add tap0 mode tap "${multi_queue[@]}"
    on_host ip tuntap add tap1 mode tap
    for tap in tap0 tap1; do on_host ip link set $tap mtu 9000 master bridge0 up; done
    on_host ip route add 203.0.113.1 via 192.0.2.1

    mkfifo "$work"/{shell,monitor}.{in,out}
    exec {to_shell}<>"$work/shell.in" {from_shell}<>"$work/shell.out" {to_monitor}<>"$work/monitor.in"
    # Without AVX2 the portable crypto kernel runs, which is the faster one under emulation.
    on_host timeout 1500 "${loader[@]}" "$debian/usr/bin/qemu-system-x86_64" \
        -L "$debian/usr/share/qemu" -L "$debian/usr/share/seabios" -nodefaults -display none -no-reboot \
        -machine q35 -accel tcg -cpu Westmere -smp 2 -m 1536 \
        -serial "file:$work/console" -serial "pipe:$work/shell" -monitor "pipe:$work/monitor" \
        -kernel "$(find "$debian" -type f -name 'vmlinuz*' -print -quit)" -initrd "$work/initrd" \
        -append 'console=ttyS0 quiet loglevel=5 mitigations=off panic=-1' \
        -netdev "tap,id=wire0,ifname=tap0,script=no,downscript=no$queues" \
        -device "$1,id=nic0,netdev=wire0,mac=02:00:00:00:00:01,romfile=" \
        -netdev tap,id=wire1,ifname=tap1,script=no,downscript=no \
        -device virtio-net-pci,netdev=wire1,mac=02:00:00:00:00:03,romfile= 2>"$work/qemu" &
    hear_guest
    echo "Linux $(guest uname -r), driver $(guest "ethtool -i nic0 | sed -n 's/^driver: //p'")"
}

# The other members run only while the guest's node does, to leave the CPUs to the emulator.
start_network() {
    ip netns exec "$namespace" timeout 1500 "$LOOPMIX_BINARY" net up "$work/$1" 2>>"$work/members" &
    members=$!
}

stop_network() {
    kill "$members"
    wait "$members" || true
}

shut_down() {
    [[ ${work:-} ]] || return 0
    # shellcheck disable=SC2046
    { kill -KILL $(ip netns pids "$namespace") && wait; ip netns delete "$namespace"; } &>/dev/null || true
    rm -rf "$work"
    work=''
}

# Prints the guest's answer, and returns the status of its command.
hear_guest() {
    local line
    while IFS= read -r -t 120 -u "$from_shell" line; do
        [[ $line != '@@ '* ]] || return "${line#@@ }"
        echo "$line"
    done
    cat "$work/qemu" "$work/console" >&2
    fail "the guest does not answer"
}

guest() {
    echo "$*" >&"$to_shell"
    hear_guest
}

# route_by GUESTS_GATEWAY HOSTS_GATEWAY sets the way between the node and the other members.
route_by() {
    guest ip route replace 203.0.113.2 via "$1"
    on_host ip route replace 203.0.113.1 via "$2"
}
route_by_vlan() { route_by 198.51.100.3 192.0.2.3; }
route_directly() { route_by 192.0.2.2 192.0.2.1; }

# Prints the tagged frames that the VLAN's router has got from the node, and then those sent to it.
vlan_frames() { guest 'ip netns exec gateway cat /sys/class/net/vlan7/statistics/rx_packets /sys/class/net/vlan7/statistics/tx_packets'; }

set_carrier() { echo "set_link nic0 $1" >&"$to_monitor"; }
