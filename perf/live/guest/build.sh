#!/usr/bin/env bash
# Makes OUT/vmlinuz and OUT/initramfs: a system of this machine's systemd and tools,
# with the .deb installed, that takes commands on its second serial port.
set -euo pipefail
kernel=$1 tests=$2 out=$3
here=$(dirname "$0")
root=$out/root
version=$(ls "$kernel/lib/modules" | sort -V | tail -1)
units=$root/etc/systemd/system

mkdir -p "$root"/{dev,proc,sys,run,tmp,var,etc/refrain,usr/{bin,sbin,lib,lib64}} "$units"
for folder in bin sbin lib lib64; do
  ln -s "usr/$folder" "$root/$folder"
done

add() {
  install -D "$1" "$root/${2:-$1}"
  for library in $(ldd "$1" 2>/dev/null | grep -o '/[^ ]*' || true); do
    [[ -e $root/$library ]] || install -D "$library" "$root/$library"
  done
}
for tool in busybox ip bridge ethtool nft bash wg wg-quick ping modprobe systemctl journalctl; do
  add "$(command -v $tool)" "/usr/bin/$tool"
done
add /bin/dash /usr/bin/sh # busybox's shell would prefer its own ip
ln -s ../bin/modprobe "$root/usr/sbin/modprobe"
for applet in $(busybox --list); do
  [[ -e $root/usr/bin/$applet ]] || ln -s busybox "$root/usr/bin/$applet"
done
for part in /lib/systemd/systemd{,-journald,-executor}; do
  [[ ! -e $part ]] || add "$part"
done
make -s -C "$here/../../.." deb-amd64 VERSION=0.guest >/dev/null
mv "$here/../../../dist/refrain_0.guest_amd64.deb" "$out/refrain.deb"
dpkg --root "$root" --log /dev/null --install "$out/refrain.deb" >/dev/null
add "$tests" /usr/bin/live.test

modules=(virtio_pci virtio_net e1000e vmxnet3 veth bonding 8021q bridge vxlan sctp wireguard tun nft_ct nft_fib_inet nft_masq nft_chain_nat
  xfrm_user esp4 gcm ctr ghash-generic aes_generic seqiv drbg hmac sha512_generic sha3_generic jitterentropy_rng)
for file in $(modprobe -d "$kernel" -S "$version" -aq --show-depends "${modules[@]}" | awk '$1 == "insmod" { print $2 }' | sort -u); do
  install -D "$file" "$root/lib/modules/${file#*/lib/modules/}"
done
cp "$kernel/lib/modules/$version"/modules.{order,builtin*} "$root/lib/modules/$version"
depmod -b "$root" "$version"

cp "$here/commands.service" /lib/systemd/system/wg-quick@.service "$units"
cp /lib/systemd/system/systemd-journald.{service,socket} /lib/systemd/system/systemd-journald-dev-log.socket "$units"
for target in sysinit basic network-online multi-user; do
  printf '[Unit]\nDefaultDependencies=no\n' > "$units/$target.target"
done
install "$here/init" "$here/commands" "$root"
echo 'root:x:0:0::/:/bin/sh' > "$root/etc/passwd"
echo 'root:x:0:' > "$root/etc/group"
echo 'ID=guest' > "$root/etc/os-release"
touch "$root/etc/machine-id"

(cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) > "$out/initramfs"
cp "$kernel/boot/vmlinuz-$version" "$out/vmlinuz"
