#!/usr/bin/env bash
# Publishes twenty packages for nginx, signs their list, or has apt read that and install them into an empty root.
set -euo pipefail
cd "$1"

if [[ $2 == publish ]]; then
  mkdir repository
  for n in {1..20}; do
    mkdir -p "p$n"/{DEBIAN,opt}
    head -c $((n * n * 3000)) /dev/urandom > "p$n/opt/p$n"
    printf 'Package: p%s\nVersion: 1\nArchitecture: all\nMaintainer: nobody\nDescription: noise\n' "$n" > "p$n/DEBIAN/control"
    dpkg-deb -Znone --build "p$n" repository >/dev/null
  done
  (cd repository && dpkg-scanpackages . > Packages 2>/dev/null)
  touch -d '1 month ago' repository/*
  cat > nginx.conf <<END
daemon off; master_process off; pid $PWD/nginx.pid;
events {}
http { access_log $PWD/access.log; server { listen 80; root $PWD/repository; } }
END
  exit
fi

if [[ $2 == sign* ]]; then
  mkdir -pm 700 gnupg
  export GNUPGHOME=$PWD/gnupg
  trap 'gpgconf --kill gpg-agent' EXIT
  [[ -e key.gpg ]] || gpg -q --batch --passphrase '' --quick-generate-key mirror ed25519
  gpg --export > key.gpg
  cd repository
  printf 'Date: %s\nLabel: %s\nSHA256:\n %s %s Packages\n' "$(date -Ru)" "$2" "$(sha256sum < Packages | cut -c-64)" "$(stat -c %s Packages)" > Release
  gpg -q --yes --armor --detach-sign --output Release.gpg Release
  [[ $2 != sign ]] || touch -d '1 month ago' Release Release.gpg
  exit
fi

rm -rf root
mkdir -p root/{etc/apt/{apt.conf,preferences}.d,var/{lib/{apt/lists/partial,dpkg/{info,updates}},cache/apt/archives/partial,log/apt}}
touch root/var/lib/dpkg/status
trust=trusted=yes
[[ $2 != update ]] || trust=signed-by=$PWD/key.gpg
echo "deb [$trust] http://10.0.0.2/ ./" > root/etc/apt/sources.list
cat > apt.conf <<END
Dir "$PWD/root/"; Dir::State::status "$PWD/root/var/lib/dpkg/status";
APT::Sandbox::User "root"; Acquire::http::Proxy "DIRECT";
DPkg::Options { "--root=$PWD/root"; "--log=/dev/null"; };
END
export APT_CONFIG=$PWD/apt.conf
packages=(p{1..20})
[[ $2 == install-all ]] || packages=(p{1..20..2})
apt-get -qq update
[[ $2 != update ]] || exit 0
apt-get -qq -y install "${packages[@]}"
for package in "${packages[@]}"; do
  cmp "$package/opt/$package" "root/opt/$package"
done
