#!/usr/bin/env bash
# Makes two nights' backups of two real jobs, for BenchmarkDiskJobs: FOLDER/usr.1, usr.2, dump.1 and dump.2.
# It needs root, apt and PostgreSQL. The packages change only in an overlay, which is thrown away.
set -euo pipefail
folder=$(realpath "${1:?name a folder with 5 GiB of room}")
scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
chmod 755 "$scratch"

backup_usr() {
  local folder=$1 scratch=$2 tree
  for tree in usr etc var; do
    mkdir "$scratch/$tree" "$scratch/$tree.work"
    mount -t overlay overlay -o "lowerdir=/$tree,upperdir=$scratch/$tree,workdir=$scratch/$tree.work" "/$tree"
  done
  mount -t tmpfs none /run # so that no package can reach a service
  # The largest libraries are left out, so that a store in memory can hold the rest at both ends.
  local -a options=(--sort=name --exclude=usr/local --exclude='usr/lib/*/*' -C / usr)
  tar -cf "$folder/usr.1" "${options[@]}"
  export DEBIAN_FRONTEND=noninteractive
  printf '#!/bin/sh\nexit 101\n' | install /dev/stdin /usr/sbin/policy-rc.d # nor start one
  apt-get install -y -qq --no-install-recommends vim tmux gdb >/dev/null
  apt-get remove -y -qq wget ethtool >/dev/null
  apt-get upgrade -y -qq >/dev/null
  tar -cf "$folder/usr.2" "${options[@]}"
}
export -f backup_usr
unshare --mount --pid --fork --mount-proc bash -ec 'backup_usr "$@"' - "$folder" "$scratch"

PATH=$(echo /usr/lib/postgresql/*/bin):$PATH
export PGHOST=$scratch/pg PGUSER=postgres
install -d -o postgres "$PGHOST"
cd "$PGHOST"
runuser -u postgres -- initdb data >/dev/null
runuser -u postgres -- pg_ctl -D data -o "-k $PGHOST -h ''" -l log start >/dev/null
trap 'runuser -u postgres -- pg_ctl -D data stop >/dev/null; rm -r "$scratch"' EXIT
psql -q <<'SQL'
select setseed(0.5) \gset
create table orders as select
  id, gen_random_uuid() as reference, (random() * 1e6)::int as customer, timestamp '2026-01-01' + random() * interval '300 days' as placed,
  round((random() * 1e4)::numeric, 2) as total, 'open'::text as state, md5(random()::text) || ' to be left with a neighbour' as note
from generate_series(1, 3000000) as id;
SQL
pg_dump >"$folder/dump.1"
psql -qc "update orders set state = 'delivered', total = total + 1 where random() < 0.01"
pg_dump >"$folder/dump.2"
