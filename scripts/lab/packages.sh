# shellcheck shell=bash
# Unpacks QEMU, a kernel and the guest's programs from Debian packages into a folder of the lab's
# own. The host's packages and apt state are left alone.

cache=$(realpath -m "${LOOPMIX_LAB_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/loopmix-lab}")
debian=$cache/root

# QEMU has igb from 8.0, and Linux has zero-copy for it from 6.14.
suite=trixie
packages=(qemu-system-x86 "linux-image-amd64/$suite-backports" busybox-static bash ethtool iproute2 iputils-ping jq nftables sed)

unpack_packages() {
    [[ $(cat "$cache/unpacked" 2>/dev/null) != "${packages[*]}" ]] || return 0
    echo "Unpacking Debian packages into $cache."
    local apt=$cache/apt release mirror deb
    # shellcheck disable=SC1091
    release=$(. /etc/os-release && echo "$VERSION_CODENAME")
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $release" | sed -n 1p)
    [[ $mirror ]] || fail "apt's configuration names no Debian mirror"

    rm -rf "$debian"
    mkdir -p "$debian" "$apt"/{lists/partial,archives/partial,none}
    touch "$apt/status"
    printf "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] %s %s main\n" \
        "$mirror" $suite "$mirror" $suite-backports >"$apt/sources.list"
    # Some images have a hook that empties the host's archive after any update.
    printf '#clear APT::Update::Post-Invoke;\n#clear APT::Update::Post-Invoke-Success;\n' >"$apt/no-hooks"
    local private=(-qq -c "$apt/no-hooks" -o "Dir::State=$apt" -o "Dir::State::status=$apt/status"
        -o "Dir::Cache=$apt" -o "Dir::Etc::SourceList=$apt/sources.list" -o "Dir::Etc::SourceParts=$apt/none"
        -o APT::Sandbox::User=root -o APT::Architecture=amd64 -o Acquire::Languages=none)
    apt-get "${private[@]}" update
    apt-get "${private[@]}" install --download-only --no-install-recommends "${packages[@]}"
    for deb in "$apt"/archives/*.deb; do dpkg-deb -x "$deb" "$debian"; done
    rm "$apt"/archives/*.deb
    echo "${packages[*]}" >"$cache/unpacked"
}

# Put this in front of an unpacked program, to run it with the unpacked libraries.
loader=("$debian/usr/lib64/ld-linux-x86-64.so.2" --library-path "$debian/usr/lib/x86_64-linux-gnu")

jq() { "${loader[@]}" "$debian/usr/bin/jq" "$@"; }
